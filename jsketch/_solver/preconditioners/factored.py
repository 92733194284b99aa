"""The default preconditioner: a triangular factor of a sampled or exact Hessian.

It starts as cheap as it can be: a sample of the rows by leverage, multiplied in float32. When
progress stalls, or the factor fails a check on its weakest direction, it takes more rows, then
the working precision, then QR.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import control, linalg
from jsketch._core.status import Status, fail_if
from jsketch._matrix.rows import Rows
from jsketch._matrix.sparse import SCATTER_COST
from jsketch._model.objective import Objective
from jsketch._solver.conjugate import Build, Preconditioner
from jsketch._solver.descent import Situation
from jsketch._spectrum import factor
from jsketch.sketches import _thinning

# Costs are in dense multiply-adds. Below this one, an exact factor takes about 50 ms.
_CHEAP_FACTOR = 1e9
_PASS_COST_PER_ENTRY = 45
_ROWS_PER_COLUMN = (8, 256)
_STEPS_PER_SAMPLE = 3
_GROWTH = 4
# While the curvature moves this fast, a sample this many times smaller does as well.
_FAST_DRIFT = 0.5
_PROVISIONAL_SAVING = 5
_FEWEST_PROVISIONAL = 4
_SCORE_DIRECTIONS = 8
# A Cholesky factor is trusted if its least eigenvalue stands this far above rounding error,
# and the rows themselves confirm this share of the curvature in that direction.
_TRUSTED_ROUNDINGS = 16
_CONFIRMED_SHARE = 0.25

_NARROW, _WORKING, _QR = range(3)


def step_cost(rows: Rows) -> float:
    per_entry = 2 * SCATTER_COST if rows.matrix.is_sparse else _PASS_COST_PER_ENTRY
    return 2.0 * per_entry * rows.matrix.num_entries * _num_shards(rows)


def _num_shards(rows: Rows) -> float:
    return rows.num_rows / rows.num_local


def _sample_size(rows: Rows, is_quadratic: bool) -> int:
    """Balances the Gram product against the steps that a better factor saves."""
    d = rows.num_columns
    affordable = _STEPS_PER_SAMPLE * step_cost(rows) / d**2
    fewest, most = _ROWS_PER_COLUMN
    size = math.ceil(min(max(affordable, fewest * d), most * d))
    # A quadratic's exact factor ends the iteration at once, which is worth more rows.
    return size if (3.3 if is_quadratic else 2) * size < rows.num_rows else rows.num_rows


def _blur(eigenvalue: Array, weakest: Array) -> Array:
    epsilon = linalg.epsilon(weakest.dtype)
    return jnp.where(eigenvalue < epsilon**0.5, weakest * (epsilon / 4 / eigenvalue), 0)


class _State(NamedTuple):
    # The transpose is what LAPACK reads without a copy at every step.
    upper: Array
    blur: Array
    size: Array
    precision: Array


class _Factor(NamedTuple):
    lower: Array
    blur: Array
    trusted: Array
    shift: Array
    passes: Array


class _Attempt(NamedTuple):
    state: _State
    trusted: Array
    shift: Array
    passes: Array
    pending: Array


class Factored(Preconditioner):
    """Rebuilds as often as the cost of a factor, measured in steps, allows.

    Args:
        thorough: Includes the precisions past the first, which few problems need and which
            take long to compile. Without them, needing one is reported as ill-conditioning.
    """

    def __init__(self, key: Array, objective: Objective, thorough: bool) -> None:
        self.key, self.objective, self.rows = key, objective, objective.rows
        rows, d = self.rows, self.rows.num_columns
        self.is_cheap = rows.matrix.gram_cost * _num_shards(rows) + d**3 / 3 <= _CHEAP_FACTOR
        is_quadratic = objective.loss.is_quadratic
        self.size = rows.num_rows if self.is_cheap else _sample_size(rows, is_quadratic)
        # Leverage guides the sample, and tells when a factor is out of date.
        self.needs_leverage = not (self.is_cheap or (is_quadratic and self.size == rows.num_rows))
        is_narrow = rows.dtype == jnp.float64 and not self.is_cheap and not rows.matrix.is_sparse
        self.first_precision = _NARROW if is_narrow else _WORKING
        self.last_precision = _QR if thorough else self.first_precision
        if self.is_cheap:
            self.tolerated_drift = 0.02
        else:
            factor_in_steps = (self.size * d**2 + d**3) / step_cost(rows)
            self.least_age = min(max(round(factor_in_steps / 4), 2), self.patience)
        # Here, and not in `rebuild`, so that the pass is shared with the input checks.
        self.column_squares = objective.column_squares()

    def blank(self) -> Build:
        d = self.rows.num_columns
        lower = jnp.zeros((d, d), self.rows.dtype)
        state = _State(lower, lower[:, :1], jnp.int32(self.size), jnp.int32(self.first_precision))
        if not self.needs_leverage:
            return self.build(state)
        if self.size == self.rows.num_rows:
            return self.build(state, influence=jnp.zeros_like(self.rows.scale))
        # Row norms with the columns scaled alike already single out the rows of a rare column.
        scales = linalg.divide(1, jnp.sqrt(self.column_squares))[:, None]
        influence = self.rows.squares_after(scales * self._directions(jnp.int32(-1)))
        return self.build(state, influence=influence, passes=jnp.ones((), self.rows.dtype))

    def rebuild(self, old: Build, situation: Situation, escalate: Array) -> Build:
        state, n = old.state, self.rows.num_rows
        is_exact = state.size >= n
        grown = jnp.where(state.size > n // (2 * _GROWTH), n, _GROWTH * state.size)
        precision = state.precision + (escalate & is_exact)
        exhausted = precision > self.last_precision
        state = state._replace(size=jnp.where(escalate, grown, state.size), precision=precision)

        provisional = (situation.drift > _FAST_DRIFT) & (state.size < n)
        smaller = max(self.size // _PROVISIONAL_SAVING, _FEWEST_PROVISIONAL * self.rows.num_columns)

        def attempt(last: _Attempt) -> _Attempt:
            size, precision = last.state.size, last.state.precision
            asked = last.state._replace(size=jnp.where(provisional & (size < n), smaller, size))
            lower, blur, trusted, shift, passes = self._factor(asked, old.influence, situation)
            # A provisional factor only has to point downhill.
            falls_short = ~trusted & ~(provisional & jnp.isfinite(lower[-1, -1]))
            # An untrusted sample in full precision has missed a direction, or there is none.
            takes_all = falls_short & (precision == _WORKING) & (size < n)
            refines = falls_short & ~takes_all & (precision < self.last_precision)
            following = _State(lower.T, blur, jnp.where(takes_all, n, size), precision + refines)
            return _Attempt(following, trusted, shift, last.passes + passes, takes_all | refines)

        passes = jnp.where(situation.step == 0, old.passes, 0)
        last = _Attempt(state, jnp.array(False), old.shift, passes, ~exhausted)
        last = control.while_loop(lambda last: last.pending, attempt, last)
        # Steps on an untrusted QR factor may still reach a better conditioned point.
        may_be_untrusted = provisional | (self.last_precision == _QR)
        usable = last.trusted | (
            may_be_untrusted & (jnp.abs(jnp.diagonal(last.state.upper)) > 0).all()
        )
        return self.build(
            last.state,
            influence=self._influence(last.state.upper.T, situation),
            trusted=last.trusted,
            provisional=provisional & (last.state.size < n),
            shift=jnp.where(last.trusted, last.shift, 0),
            passes=last.passes + self.needs_leverage,
            status=fail_if(exhausted | ~usable, Status.ILL_CONDITIONED),
        )

    def apply(self, state: _State, gradient: Array) -> Array:
        return linalg.cholesky_solve(state.upper.T, gradient)

    def blur(self, state: _State) -> Array:
        return state.blur

    def _factor(self, state: _State, influence: Array | None, situation: Situation) -> _Factor:
        rows, l2, curvature = self.rows, self.objective.l2, situation.curvature
        whole = sample = rows.weighted(curvature)
        if influence is not None and self.size < rows.num_rows:
            scores = curvature * influence
            sample = _thinning.thin(
                self.key, 2 * situation.step, rows, curvature, scores, state.size
            )
        share = state.size.astype(rows.dtype) / rows.num_rows
        no_shift = jnp.zeros_like(situation.point.x)

        def by_cholesky(dtype: type | None) -> _Factor:
            unit = None
            if dtype:
                level = rows.largest(jnp.max(linalg.divide(curvature, self.objective.weights)))
                unit = jnp.sqrt(self.column_squares * level)
                unit = jnp.where(unit > 0, unit, 1)
            gram = sample.gram(unit, dtype, thinned=sample is not whole)
            lower = linalg.cholesky(factor.regularized(gram, rows, l2).T)
            eigenvalue, weakest = factor.weakest_direction(lower)
            epsilon = linalg.epsilon(dtype or rows.dtype)
            # Rounding can pass for curvature in a direction that has none: ask the rows.
            # A sparse Gram matrix is summed entry by entry, and rounds more than the rest.
            is_doubtful = (eigenvalue < epsilon**0.5) | rows.matrix.is_sparse
            confirmed = control.cond(
                is_doubtful,
                lambda: self._curvature_along(whole, weakest) >= _CONFIRMED_SHARE * eigenvalue,
                lambda: jnp.array(True),
            )
            trusted = confirmed & (eigenvalue > _TRUSTED_ROUNDINGS * epsilon)
            return _Factor(
                lower, _blur(eigenvalue, weakest), trusted, no_shift, share + is_doubtful
            )

        def by_qr() -> _Factor:
            found = factor.factor_by_qr(whole, l2, rows.weighted(self.objective.weights))
            shift = found.projector @ (self.objective.anchor - situation.point.x)
            blur = _blur(*factor.weakest_direction(found.lower))
            return _Factor(found.lower, blur, found.resolved, shift, jnp.full((), 3, rows.dtype))

        methods = [lambda: by_cholesky(np.float32), lambda: by_cholesky(None), by_qr]
        available = methods[self.first_precision : self.last_precision + 1]
        return control.switch(state.precision - self.first_precision, *available)

    def _curvature_along(self, whole: Rows, direction: Array) -> Array:
        (penalty,) = linalg.sums(self.objective.l2 * whole.penalized * direction[:, 0] ** 2)
        return whole.total(linalg.sums(whole.matvec(direction)[:, 0] ** 2)[0]) + penalty

    def _influence(self, lower: Array, situation: Situation) -> Array | None:
        """aᵢᵀH⁻¹aᵢ, from a few random directions."""
        if not self.needs_leverage:
            return None
        directions = self._directions(2 * situation.step + 1)
        return self.rows.squares_after(linalg.solve_upper(lower, directions))

    def _directions(self, stream: Array) -> Array:
        shape = (self.rows.num_columns, _SCORE_DIRECTIONS)
        counters = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
        uniform = _thinning.hashed_uniform(self.key, stream, counters, self.rows.dtype)
        return (uniform - 0.5) * math.sqrt(12 / _SCORE_DIRECTIONS)
