"""For features too large to factor: the Hessian's diagonal, with the intercept eliminated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import Status, fail_if, linalg
from jsketch._model import Objective
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner


class _State(NamedTuple):
    """In coordinates centred by `means`, the intercept decouples from the other columns."""

    diagonal: Array
    means: Array


class Diagonal(Preconditioner):
    review_steps = tuning.DIAGONAL_REVIEW_STEPS
    least_age = tuning.LEAST_DIAGONAL_AGE

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def blank(self) -> Build:
        zeros = jnp.zeros_like(self.objective.center[:, :1])
        return self.build(_State(zeros, zeros))

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        rows = self.objective.rows.weighted(iterate.curvature)
        squares, penalized = rows.column_squares()[:, None], rows.penalized[:, None]
        means, spread = jnp.zeros_like(squares), squares
        if rows.intercept:
            means = penalized * linalg.divide(rows.rmatvec(rows.scale[:, None]), squares[-1:])
            noise = linalg.epsilon(rows.dtype) ** 0.5 * squares
            spread = jnp.maximum(squares - means**2 * squares[-1:], noise)
        return self.build(
            _State(spread + self.objective.l2 * penalized, means),
            passes=jnp.full((), 1 + rows.intercept, rows.dtype),
            # Only the regularizer can bound the error here.
            status=fail_if(escalate | (self.objective.l2 == 0), Status.ILL_CONDITIONED),
        )

    def apply(self, state: _State, gradient: Array) -> Array:
        step = linalg.divide(gradient - state.means * gradient[-1:], state.diagonal)
        return step.at[-1].add(-jnp.sum(state.means * step, axis=0))

    def error(self, state: _State, gradient: Array, newton_step: Array) -> Array:
        """A bound on the norm, not an estimate: the Hessian is at least the regularizer."""
        penalized = self.objective.rows.penalized[:, None] > 0
        least = state._replace(diagonal=jnp.where(penalized, self.objective.l2, state.diagonal))
        return self.apply(least, gradient)
