"""The default preconditioner: one worker, with a Bernoulli sample of the rows or all of them.

It starts as cheap as it can be: a sample by leverage, multiplied in a narrower type. When progress
stalls, or the factor fails its check, it takes more rows, then the working precision, then QR.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, factor, ops
from jsketch._runtime import Status, control, device, fail_if, hashed_uniform
from jsketch._solver import streams, tuning
from jsketch._solver.costs import factor_cost, step_cost
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._workers import Factor, Sensitivity, single
from jsketch.problems import Objective
from jsketch.sketches import bernoulli_sample

_NARROW, _WORKING, _QR = range(3)
# Entries are scaled to at most about this, near the top of float16's range.
_LARGEST_ENTRY = 2**10


def sample_size(rows: Rows, is_quadratic: bool, num_factors: int, gain: int = 1) -> int:
    """Balances the Gram product, at `gain` times the usual rate, against the steps it saves."""
    d = rows.num_columns
    affordable = gain * tuning.STEPS_PER_SAMPLE * step_cost(rows) / (num_factors * d**2)
    fewest, most = tuning.FEWEST_ROWS_PER_COLUMN * d, tuning.MOST_ROWS_PER_COLUMN * d
    size = math.ceil(min(max(affordable, fewest), most))
    saving = tuning.LEAST_QUADRATIC_SAVING if is_quadratic else tuning.LEAST_SAVING
    return size if saving * size < rows.num_rows else rows.num_rows


def directions(
    key: Array, stream: Array, rows: Rows, width: int = tuning.SCORE_DIRECTIONS
) -> Array:
    """Random columns N, with E[NNᵀ] = I."""
    counters = jnp.arange(rows.num_columns * width, dtype=jnp.int32).reshape(-1, width)
    return (hashed_uniform(key, stream, counters, rows.dtype) - 0.5) * math.sqrt(12 / width)


def first_leverage(key: Array, rows: Rows, column_squares: Array) -> Array:
    """Row norms with the columns scaled alike already single out the rows of a rare column."""
    scales = ops.divide(1, jnp.sqrt(column_squares))[:, None]
    return rows.squares_after(scales * directions(key, jnp.int32(streams.FIRST_SCORES), rows))


class _Effort(NamedTuple):
    """The sample's expected number of rows, and one of the three precisions."""

    size: Array
    precision: Array


class _State(NamedTuple):
    """
    Attributes:
        null_basis: None where no QR, which alone finds one, is compiled.
        gram: The sample's, if it is shared; NaN after a QR. It was drawn for `sampled_l2`.
    """

    factor: Factor
    null_basis: Array | None
    effort: _Effort
    gram: Array | None
    sampled_l2: Array


class _Attempt(NamedTuple):
    """The latest factor, the passes of all so far, and the effort to go on with if `pending`."""

    found: single.CheckedFactor
    passes: Array
    effort: _Effort
    pending: Array


class Sampled(Preconditioner):
    """Rebuilds as often as the cost of a factor, measured in steps, allows.

    Args:
        thorough: Includes the precisions past the first, which few problems need and which
            take long to compile. Without them, needing one is reported as ill-conditioning.
        column_squares: The objective's, if they are known.
        num_factors: How many like it share the cost of a step.
        shares: Keeps the Gram matrix, for the next l2 of a path.
    """

    def __init__(
        self,
        key: Array,
        objective: Objective,
        thorough: bool,
        column_squares: Array | None = None,
        *,
        num_factors: int = 1,
        shares: bool = False,
    ) -> None:
        self.key, self.objective, self.rows = key, objective, objective.rows
        rows, d, is_quadratic = self.rows, self.rows.num_columns, objective.loss.is_quadratic
        seconds = device.seconds(factor_cost(rows))
        is_cheap = num_factors * seconds <= tuning.CHEAP_FACTOR_SECONDS
        is_rebuilt_dearly = not is_quadratic and seconds > tuning.SECONDS_WORTH_NARROWING
        narrows = rows.matrix.has_blocked_gram and (is_rebuilt_dearly or not is_cheap)
        gain = device.current().half_gain if narrows and rows.dtype == jnp.float32 else 1
        narrows &= rows.dtype == jnp.float64 or gain > 1
        self.shares, takes_all = shares, is_cheap or (shares and is_quadratic)
        self.size = (
            rows.num_rows if takes_all else sample_size(rows, is_quadratic, num_factors, gain)
        )
        # Leverage guides the sample, and tells when a factor is out of date.
        self.needs_leverage = not (is_cheap or (is_quadratic and self.size == rows.num_rows))
        self.first_precision = _NARROW if narrows else _WORKING
        self.last_precision = _QR if thorough else self.first_precision
        self.cost = self.size * d**2 / gain + d**3
        if is_cheap:
            self.tolerated_drift = tuning.CHEAP_FACTOR_DRIFT
        else:
            steps = round(tuning.KEPT_COST_SHARE * self.cost / step_cost(rows))
            self.least_age = min(max(steps, tuning.LEAST_FACTOR_AGE), self.review_steps)
        self.column_squares = (
            objective.column_squares() if column_squares is None else column_squares
        )

    def blank(self) -> Build:
        upper = jnp.zeros((self.rows.num_columns,) * 2, self.rows.dtype)
        effort = _Effort(jnp.int32(self.size), jnp.int32(self.first_precision))
        null_basis, l2 = upper if self.last_precision == _QR else None, self.objective.l2
        state = _State(Factor(upper, l2), null_basis, effort, upper if self.shares else None, l2)
        build = self.build(state, sensitivity=Sensitivity.none(len(upper), upper.dtype))
        if not self.needs_leverage:
            return build
        if self.size == self.rows.num_rows:
            return build._replace(unit_leverage=jnp.zeros_like(self.rows.scale))
        norms = first_leverage(self.key, self.rows, self.column_squares)
        return build._replace(unit_leverage=norms, passes=build.passes + 1)

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        n, effort = self.rows.num_rows, self._escalated(old.state.effort, escalate)
        exhausted = effort.precision > self.last_precision
        provisional = (iterate.drift > tuning.FAST_DRIFT) & (effort.size < n)
        fewest = tuning.FEWEST_PROVISIONAL_ROWS * self.rows.num_columns
        provisional_size = max(self.size // tuning.PROVISIONAL_SAVING, fewest)

        def attempt(last: _Attempt) -> _Attempt:
            size, precision = last.effort
            asked = _Effort(jnp.where(provisional & (size < n), provisional_size, size), precision)
            found = self._factor(asked, old.unit_leverage, iterate)
            # A provisional factor only has to point downhill.
            falls_short = ~found.trusted & ~(provisional & jnp.isfinite(found.factor.upper[-1, -1]))
            # An untrusted sample in full precision has missed a direction, or there is none.
            takes_all = falls_short & (precision == _WORKING) & (size < n)
            refines = falls_short & ~takes_all & (precision < self.last_precision)
            following = _Effort(jnp.where(takes_all, n, size), precision + refines)
            return _Attempt(found, last.passes + found.passes, following, takes_all | refines)

        passes = jnp.where(iterate.step == 0, old.passes, 0)
        assert old.sensitivity is not None
        none = single.CheckedFactor(
            old.state.factor,
            jnp.array(False),
            old.sensitivity,
            old.state.null_basis,
            passes,
            old.state.gram,
        )
        first = _Attempt(none, passes, effort, pending=~exhausted)
        found, passes, effort, _ = control.while_loop(lambda last: last.pending, attempt, first)
        # Steps on an untrusted QR factor may still reach a better conditioned point.
        may_be_untrusted = provisional | (self.last_precision == _QR)
        is_invertible = (jnp.abs(jnp.diagonal(found.factor.upper)) > 0).all()
        usable = found.trusted | (may_be_untrusted & is_invertible)
        return self.build(
            _State(found.factor, found.null_basis, effort, found.gram, self.objective.l2),
            trusted=found.trusted,
            provisional=provisional & (effort.size < n),
            passes=passes + self.needs_leverage,
            status=fail_if(exhausted | ~usable, Status.ILL_CONDITIONED),
            unit_leverage=self._unit_leverage(found.factor.upper, iterate.step),
            sensitivity=found.sensitivity,
        )

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        state, rows, l2 = build.state, self.rows, self.objective.l2
        if state.gram is None:
            return None
        is_narrow = state.effort.precision == _NARROW
        epsilon = jnp.where(is_narrow, ops.epsilon(jnp.float32), ops.epsilon(rows.dtype))
        found = single.from_gram(state.gram, rows.weighted(curvature), l2, epsilon)
        reaches = (state.effort.size >= rows.num_rows) | (
            l2 >= tuning.SAMPLE_REACH * state.sampled_l2
        )
        leverage = self._unit_leverage(found.factor.upper, jnp.int32(0))
        return build._replace(
            state=state._replace(factor=found.factor),
            trusted=found.trusted & reaches,
            unit_leverage=control.select(found.trusted, leverage, build.unit_leverage),
            sensitivity=found.sensitivity,
        )

    def apply(self, state: _State, gradient: Array) -> Array:
        if state.null_basis is None:
            return state.factor.solve(gradient)
        upper, penalized = state.factor.upper, self.rows.penalized
        return factor.solve_in_range(upper, state.null_basis, penalized, gradient)

    def null_step(self, state: _State, x: Array) -> Array:
        if state.null_basis is None:
            return jnp.zeros_like(x)
        return -factor.null_part(state.null_basis, self.objective.from_center(x))

    def _escalated(self, effort: _Effort, escalate: Array) -> _Effort:
        """More rows, or more precision once the factor has them all."""
        n, growth = self.rows.num_rows, tuning.SAMPLE_GROWTH
        grown = jnp.where(
            effort.size > n // (tuning.LEAST_SAVING * growth), n, growth * effort.size
        )
        size = jnp.where(escalate, grown, effort.size)
        return _Effort(size, effort.precision + (escalate & (effort.size >= n)))

    def _factor(
        self, effort: _Effort, unit_leverage: Array | None, iterate: Iterate
    ) -> single.CheckedFactor:
        objective, rows, curvature = self.objective, self.rows, iterate.curvature
        whole = sample = rows.weighted(curvature)
        if unit_leverage is not None and self.size < rows.num_rows:
            scores, stream = curvature * unit_leverage, streams.sample(iterate.step)
            sample = bernoulli_sample(self.key, stream, rows, curvature, scores, effort.size)

        def by_cholesky(unit: Array | None) -> single.CheckedFactor:
            found = single.by_cholesky(sample, whole, objective.l2, unit)
            share = effort.size.astype(rows.dtype) / rows.num_rows
            none = jnp.zeros_like(found.factor.upper) if self.last_precision == _QR else None
            return found._replace(null_basis=none, passes=found.passes + share)

        methods = [
            lambda: by_cholesky(self._column_magnitudes(curvature)),
            lambda: by_cholesky(None),
            lambda: single.by_qr(whole, rows.weighted(objective.weights), objective.l2),
        ]
        available = methods[self.first_precision : self.last_precision + 1]
        # Under `vmap` all take the highest precision that any needs, or each would run every one.
        return control.switch(
            control.in_any_lane(effort.precision - self.first_precision),
            *(lambda method=method: self._with_gram(method()) for method in available),  # type: ignore[misc]
        )

    def _with_gram(self, found: single.CheckedFactor) -> single.CheckedFactor:
        gram = jnp.full_like(found.factor.upper, jnp.nan) if found.gram is None else found.gram
        return found._replace(gram=gram if self.shares else None)

    def _column_magnitudes(self, curvature: Array) -> Array:
        level = self.rows.largest(jnp.max(ops.divide(curvature, self.objective.weights)))
        unit = jnp.sqrt(self.column_squares * level)
        return jnp.where(unit > 0, unit / _LARGEST_ENTRY, 1)

    def _unit_leverage(self, upper: Array, step: Array) -> Array | None:
        """aᵢᵀH⁻¹aᵢ, from a few random directions."""
        if not self.needs_leverage:
            return None
        noise = directions(self.key, streams.scores(step), self.rows)
        return self.rows.squares_after(ops.solve_upper(upper, noise))
