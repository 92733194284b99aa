"""Workers that factor their own rows, so that only vectors travel and no factor is d × d.

With the global λ their Hessians average to H exactly. The mean of their inverses is then at least
H⁻¹, so shards that differ can slow the iteration, but not make its error look small.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._inverse import InPlace, keep_in_place
from jsketch._linalg import krylov, ops, rounds
from jsketch._runtime import Status, control, fail_if, hashed_uniform, ok
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.pools import Pools
from jsketch._solver.preconditioners.base import Build, WeakPreconditioner, rounding_decrement
from jsketch._workers import Regularizer, Sensitivity, System
from jsketch.problems import Objective, Point


class _State(NamedTuple):
    """
    Attributes:
        squares: About the Hessian's diagonal.
        gain: How much more than its inverse the workers amplify noise.
        builds_since_stall: This one included, or zero if there has been none.
        products: With the Hessian, in a step that `is_checking`.
    """

    inverse: InPlace
    regularizer: Regularizer
    curvature: Array
    squares: Array
    gain: Array
    builds_since_stall: Array
    products: Array

    @property
    def is_checking(self) -> Array:
        return (self.builds_since_stall > 0) & (self.builds_since_stall <= tuning.CHECKING_BUILDS)


class Partitioned(WeakPreconditioner):
    """Where a worker lacks a direction, it overstates even rounding error by 1/λ.

    So a stall is answered by a few Newton steps, each solved for by conjugate gradients.

    Args:
        column_squares: The objective's.
        is_last_resort: Otherwise a stall is left for the next method to answer.
    """

    review_steps = tuning.PARTITION_REVIEW_STEPS
    least_age = tuning.LEAST_FACTOR_AGE
    looks_ahead = True

    def __init__(
        self, objective: Objective, pools: Pools, column_squares: Array, is_last_resort: bool
    ) -> None:
        self.objective, self.pools, self.copies = objective, pools, pools.copies
        self.column_squares, self.is_last_resort = column_squares, is_last_resort

    @property
    def status(self) -> Array:
        return self.pools.status

    def blank(self) -> Build:
        return control.zeros_like_result(lambda: self._built(0, self.objective.weights, ok()))

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        stalled_before = old.state.builds_since_stall > 0
        exhausted = escalate & (stalled_before | (not self._can_check()))
        cause = Status.ILL_CONDITIONED if self.is_last_resort else Status.MAX_STEPS
        build = self._built(iterate.step, iterate.curvature, fail_if(exhausted, cause))
        if not self._can_check():
            return build
        count = old.state.builds_since_stall + (stalled_before | escalate)
        build = build._replace(state=build.state._replace(builds_since_stall=count))
        return control.cond(build.state.is_checking, lambda: self._checking(build), lambda: build)

    def apply(self, state: _State, gradient: Array) -> Array:
        mean = functools.partial(state.inverse.apply, self.objective.rows, gradient)
        if not self._can_check():
            return mean()
        return control.cond(state.is_checking, lambda: self._solved(state, gradient)[0], mean)

    def passes(self, state: _State) -> Array:
        return state.inverse.passes + (state.inverse.passes + 2) * state.products

    def error(self, state: _State, gradient: Array, newton_step: Array) -> Array:
        bound = state.regularizer.unshrunk(newton_step)
        if not self._can_check():
            return bound
        checked = functools.partial(self._bound, state, gradient, newton_step)
        return control.cond(state.is_checking, checked, lambda: bound)

    def rounding_level(self, state: _State, point: Point) -> Array:
        roundings = tuning.STALLED_ROUNDINGS * jnp.sqrt(state.gain)
        return rounding_decrement(state.squares, point, roundings)

    def _can_check(self) -> bool:
        return self.is_last_resort and not control.leaves_out("checked errors")

    def _gradient_noise(self) -> Array:
        rows = self.objective.rows
        signs = jnp.sign(ops.generic_vector(rows.num_columns, rows.dtype))
        return jnp.sqrt(self.column_squares)[:, None] * signs

    def _level(self, curvature: Array) -> Array:
        objective = self.objective
        if objective.loss.is_quadratic:
            return jnp.ones((), curvature.dtype)
        return ops.divide(*objective.rows.total(ops.sums(curvature, objective.weights)))

    @rounds.fused
    def _built(self, step: Array | int, curvature: Array, status: Array) -> Build:
        """The workers are tried on noise such as rounding adds to the gradient and the margins."""
        objective, (key, pool) = self.objective, self.pools.at(step, curvature)
        rows, by_column, level = objective.rows, self._gradient_noise(), self._level(curvature)
        by_row = jnp.sign(hashed_uniform(key, jnp.int32(0), rows.numbers(), rows.dtype) - 0.5)
        pool = pool._replace(targets=jnp.stack([jnp.zeros_like(by_row), by_row], axis=1))
        trial = System(jnp.hstack([by_column, jnp.zeros_like(by_column)]))
        inverse, found = keep_in_place(key, pool, trial, status)

        to_gradient, to_margins = jnp.split(found.regularizer.unshrunk(found.value), 2, axis=1)
        gain = jnp.maximum(level * jnp.mean(by_column * to_gradient), 1)
        squares = (level * self.column_squares + objective.l2 * rows.penalized)[:, None]
        return self.build(
            _State(inverse, found.regularizer, curvature, squares, gain, jnp.int32(0), 0 * gain),
            passes=jnp.ones_like(level),
            status=found.status,
            effective_dimension=found.regularizer.effective_dimension,
            sensitivity=Sensitivity(_rounded(jnp.sqrt(level) * to_gradient), _rounded(to_margins)),
        )

    def _checking(self, build: Build) -> Build:
        noise = jnp.sqrt(self._level(build.state.curvature)) * self._gradient_noise()
        response, products = self._solved(build.state, noise)
        to_gradient = self._bound(build.state, noise, response)
        assert build.sensitivity is not None
        return build._replace(
            state=build.state._replace(products=products),
            sensitivity=build.sensitivity._replace(to_gradient=_rounded(to_gradient)),
            provisional=jnp.array(True),
        )

    def _solved(self, state: _State, rhs: Array) -> tuple[Array, Array]:
        """H⁻¹ rhs by conjugate gradients, and how many products they took."""
        mean = functools.partial(state.inverse.apply, self.objective.rows)
        unit = ops.norm(rhs)[None, :]
        rhs = ops.divide(rhs, unit)
        found = krylov.conjugate_gradients(
            functools.partial(self.objective.hessian_product, state.curvature),
            lambda residual: (residual, mean(residual)),
            rhs,
            ops.epsilon(rhs.dtype) * jnp.vdot(rhs, mean(rhs)),
            self.copies,
        )
        return unit * found.solution, found.products

    def _bound(self, state: _State, rhs: Array, solution: Array) -> Array:
        """On |H⁻¹ rhs|, which the workers overstate only in what the solution leaves."""
        residual = rhs - self.objective.hessian_product(state.curvature, solution)
        left = state.inverse.apply(self.objective.rows, residual)
        return jnp.abs(solution) + jnp.abs(state.regularizer.unshrunk(left))


def _rounded(response: Array) -> Array:
    return ops.epsilon(response.dtype) / 4 * response
