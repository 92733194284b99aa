"""Solves with the Hessian at the minimiser, checked against the rows themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import krylov, ops
from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch._solver.derivatives import noise
from jsketch._solver.derivatives.inverse import Inverse
from jsketch.problems import Objective


class Solved(NamedTuple):
    """v, A v, and for each column its error over `tol`."""

    value: Array
    margins: Array
    error_ratio: Array


class _Round(NamedTuple):
    number: Array
    solved: Solved
    step: Array


class Hessian(NamedTuple):
    """H = AᵀWA + l2·P, on one device. W is the curvature, known to within `curvature_error`.

    Attributes:
        aim: The share of `tol` that a solve tries for. Only past `tol` itself does it fail.
    """

    objective: Objective
    inverse: Inverse
    tol: Array
    curvature: Array
    curvature_error: Array | None = None
    aim: Array | float = 1.0

    def solve(
        self,
        by_row: Array,
        free: Array,
        *,
        checks_margins: bool = False,
        is_correction: bool = False,
    ) -> Solved:
        """H v = Aᵀ by_row + free, or its part off the null space if that is apart.

        Conjugate gradients are restarted from the true residual, whose Newton step is the error.
        `by_row` meets W A v before the product with Aᵀ, and so loses no digits to it.

        Args:
            checks_margins: A v is to be accurate too, however much of v it cancels.
            is_correction: A solution at rounding level is wanted all the same.
        """
        rows, inverse, curvature = self.objective.rows, self.inverse, self.curvature[:, None]
        penalized = rows.penalized[:, None]
        penalty = self.objective.l2 * penalized
        free -= inverse.null.is_apart * penalized * inverse.null_part(rows, free)
        scale = jnp.sqrt(rows.weighted(self.curvature).column_squares()[:, None] + penalty)
        rounding = 0 if is_correction else self._rounding(by_row, free, scale)

        def judge(value: Array, margins: Array, residual: Array) -> tuple[Array, Array]:
            step = inverse.apply(self.objective, residual)
            error = inverse.error(residual, step)
            sizes = ops.norms(error, value, scale * error, scale * value)
            ratio = jnp.maximum(_ratio(*sizes[:2]), _ratio(*sizes[2:]))
            if checks_margins:
                ratio = jnp.maximum(ratio, self._margin_error(error, margins))
            elif rows.intercept and not is_correction:
                ratio = jnp.maximum(ratio, self._intercept_error(error, value))
            # Where the solution is zero no relative error is small, but rounding level will do.
            return step, jnp.where(sizes[2] + sizes[3] <= rounding, 0, ratio / self.tol)

        def iterate(last: _Round) -> _Round:
            value = last.solved.value + last.step
            margins = rows.matvec(value)
            residual = rows.rmatvec(by_row - curvature * margins) + free - penalty * value
            step, ratio = judge(value, margins, residual)
            is_pending = ratio > tuning.DERIVATIVE_ERROR_RATIO * self.aim
            is_pending &= last.number + 1 < tuning.DERIVATIVE_ROUNDS
            step = self._correction(residual, step, jnp.where(is_pending, ratio, 0))
            count = jnp.where(is_pending.any(), last.number + 1, tuning.DERIVATIVE_ROUNDS)
            return _Round(count, Solved(value, margins, ratio), step)

        zeros = jnp.zeros_like(free)
        start = _Round(jnp.int32(0), Solved(zeros, jnp.zeros_like(by_row), zeros[0]), zeros)
        value, margins, ratio = control.while_loop(
            lambda last: last.number < tuning.DERIVATIVE_ROUNDS, iterate, start
        ).solved
        if self.curvature_error is not None and not is_correction:
            doubt = rows.rmatvec(self.curvature_error[:, None] * margins)
            ratio = jnp.maximum(ratio, judge(value, margins, doubt)[1])
        return Solved(value, margins, ratio)

    def _correction(self, residual: Array, step: Array, ratio: Array) -> Array:
        """Solves well enough to bring each error ratio below one; not at all where it is zero."""
        rows, is_pending = self.objective.rows, ratio[None, :] > 0
        size = jnp.sqrt(jnp.abs(ops.sums(residual * step)[0]))[None, :]
        shortfall = jnp.clip(ratio.max(), self.aim, 1 / self.tol) / self.aim
        reduction = tuning.DERIVATIVE_ERROR_RATIO**2 / shortfall
        found = krylov.conjugate_gradients(
            lambda v: self.objective.hessian_product(self.curvature, v),
            lambda r: (r, self.inverse.apply(self.objective, r)),
            jnp.where(is_pending, ops.divide(residual, size), 0),
            jnp.maximum(reduction, 10 * ops.epsilon(rows.dtype)) ** 2,
        )
        return jnp.where(is_pending, size * found.solution, 0)

    def _margin_error(self, error: Array, margins: Array) -> Array:
        """Relative, in the Hessian's norm and in the slopes' change W A v."""
        rows, curvature = self.objective.rows, self.curvature[:, None]
        change = rows.matvec(error)
        parts = (curvature**power * z**2 for power in (1, 2) for z in (change, margins))
        squares = rows.total(ops.sums(*parts))
        return jnp.sqrt(jnp.maximum(_ratio(*squares[:2]), _ratio(*squares[2:])))

    def _intercept_error(self, error: Array, value: Array) -> Array:
        """For the caller's intercept, in which a column's level multiplies a small error."""
        origin = self.objective.origin
        assert origin.features is not None
        terms = jnp.abs(origin.features) @ jnp.abs(value[:-1])
        size = jnp.maximum(terms, ops.norm(value))
        return _ratio(jnp.abs(origin.step_from_centered(error)[-1]), size)

    def _rounding(self, by_row: Array, free: Array, scale: Array) -> Array:
        """The scaled length of a solution that the right-hand side's rounding alone could cause."""
        rows = self.objective.rows
        typical = noise.size_of_terms(rows, by_row)
        size = ops.norm(ops.divide(jnp.abs(free) + typical, scale))
        return tuning.GRADIENT_ROUNDINGS * ops.epsilon(rows.dtype) * size


def _ratio(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, error / size)
