"""For features too large to factor: the Hessian's diagonal, with the intercept eliminated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import krylov, ops
from jsketch._runtime import Status, control, fail_if, hashed_uniform
from jsketch._solver import streams, tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, WeakPreconditioner, rounding_decrement
from jsketch.problems import Objective, Point


class DiagonalState(NamedTuple):
    """In coordinates centred by `means`, the intercept decouples from the other columns.

    Attributes:
        floor: A diagonal that the Hessian is at least: the regularizer, or once it is `measured`
            as large a multiple of `diagonal` as the least eigenvalue allows.
    """

    diagonal: Array
    means: Array
    floor: Array
    measured: Array

    def solve(self, gradient: Array) -> Array:
        step = ops.divide(gradient - self.means * gradient[-1:], self.diagonal)
        return step.at[-1].add(-jnp.sum(self.means * step, axis=0))

    def bound(self, gradient: Array) -> Array:
        """A vector at least as long as the Newton step."""
        return self._replace(diagonal=self.floor).solve(gradient)


class Diagonal(WeakPreconditioner):
    """The regularizer alone cannot vouch for a large column, whose gradient rounds to more than it.

    So a stall is answered by measuring the least eigenvalue, which costs as much as a solve.
    """

    review_steps = tuning.DIAGONAL_REVIEW_STEPS
    least_age = tuning.LEAST_DIAGONAL_AGE

    def __init__(self, key: Array, objective: Objective) -> None:
        self.key, self.objective = key, objective

    def blank(self) -> Build:
        zeros = jnp.zeros_like(self.objective.center[:, :1])
        return self.build(DiagonalState(zeros, zeros, zeros, jnp.array(False)))

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        rows, l2 = self.objective.rows.weighted(iterate.curvature), self.objective.l2
        squares, penalized = rows.column_squares()[:, None], rows.penalized[:, None]
        means, spread = jnp.zeros_like(squares), squares
        if rows.intercept:
            means = penalized * ops.divide(rows.rmatvec(rows.scale[:, None]), squares[-1:])
            noise = ops.epsilon(rows.dtype) ** 0.5 * squares
            spread = jnp.maximum(squares - means**2 * squares[-1:], noise)
        diagonal = spread + l2 * penalized
        state = DiagonalState(diagonal, means, jnp.where(penalized > 0, l2, diagonal), escalate)
        exhausted = (escalate & old.state.measured) | (l2 == 0)
        least, products = control.only_if(
            escalate & ~exhausted,
            lambda: self._least_eigenvalue(iterate.curvature, state),
            (jnp.zeros_like(l2),) * 2,
        )
        return self.build(
            state._replace(floor=jnp.maximum(state.floor, least * diagonal)),
            passes=1 + rows.intercept + 2 * products,
            status=fail_if(exhausted, Status.ILL_CONDITIONED),
        )

    def apply(self, state: DiagonalState, gradient: Array) -> Array:
        return state.solve(gradient)

    def error(self, state: DiagonalState, gradient: Array, newton_step: Array) -> Array:
        return state.bound(gradient)

    def rounding_level(self, state: DiagonalState, point: Point) -> Array:
        roundings = jnp.where(state.measured, tuning.FINAL_ROUNDINGS, tuning.STALLED_ROUNDINGS)
        return rounding_decrement(state.diagonal, point, roundings)

    def _least_eigenvalue(self, curvature: Array, state: DiagonalState) -> tuple[Array, Array]:
        rows = self.objective.rows
        counters = jnp.arange(rows.num_columns, dtype=jnp.int32)[:, None]
        stream = jnp.int32(streams.LEAST_EIGENVALUE_PROBE)
        uniform = hashed_uniform(self.key, stream, counters, rows.dtype)
        noise = (uniform - 0.5) * jnp.sqrt(12 * state.diagonal)
        return krylov.least_eigenvalue(
            lambda v: self.objective.hessian_product(curvature, v),
            state.solve,
            noise + state.means * noise[-1:],
        )
