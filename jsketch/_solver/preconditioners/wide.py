"""For more columns than rows: the factor of the n × n system in the row space."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import Status, fail_if, first_failure
from jsketch._model import Objective
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._solver.preconditioners.sampled import Sampled
from jsketch._spectrum import row_space


class Wide(Preconditioner):
    """Off the row space only the penalty acts, so x starts at its minimum there and stays."""

    def __init__(self, key: Array, objective: Objective, thorough: bool) -> None:
        self.objective = objective
        self.space = row_space(
            objective.rows, objective.l2 / objective.rows.largest(objective.weights.max())
        )
        origin = jnp.zeros(
            (self.space.rows.num_columns, objective.center.shape[1]), objective.l2.dtype
        )
        reduced = dataclasses.replace(objective, rows=self.space.rows, center=origin, tilt=origin)
        self.inner = Sampled(key, reduced, thorough)
        self.tolerated_drift, self.least_age = self.inner.tolerated_drift, self.inner.least_age

    def start_from(self, x: Array) -> Array:
        anchor = self.objective.anchor * self.objective.rows.penalized[:, None]
        return anchor + self.space.lift(self.space.restrict(x - anchor))

    def blank(self) -> Build:
        zeros = jnp.zeros_like(self.objective.center)
        return self.inner.blank()._replace(null_step=zeros, rounding_error=zeros[:, :1])

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        offset = self.space.restrict(iterate.point.x - self.objective.anchor)
        reduced, zeros = iterate.point._replace(x=offset), jnp.zeros_like(offset)
        old = old._replace(null_step=zeros, rounding_error=zeros[:, :1])
        build = self.inner.rebuild(old, iterate._replace(point=reduced), escalate)
        assert build.rounding_error is not None
        unresolved = fail_if(~self.space.resolved, Status.ILL_CONDITIONED)
        return build._replace(
            null_step=self.space.lift(build.null_step),
            rounding_error=self.space.lift(build.rounding_error),
            passes=jnp.full_like(build.passes, 3),
            status=first_failure(unresolved, build.status),
        )

    def apply(self, state: Any, gradient: Array) -> Array:
        return self.space.lift(self.inner.apply(state, self.space.restrict(gradient)))
