"""For more columns than rows: the factor of the n × n system in the row space."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core.status import Status, fail_if, first_failure
from jsketch._model.objective import Objective
from jsketch._solver.conjugate import Build, Preconditioner
from jsketch._solver.descent import Situation
from jsketch._solver.preconditioners.factored import Factored
from jsketch._spectrum.row_space import row_space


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
        self.inner = Factored(key, reduced, thorough)
        self.tolerated_drift, self.least_age = self.inner.tolerated_drift, self.inner.least_age

    def start_from(self, x: Array) -> Array:
        anchor = self.objective.anchor * self.objective.rows.penalized[:, None]
        return anchor + self.space.lift(self.space.restrict(x - anchor))

    def blank(self) -> Build:
        return self.inner.blank()._replace(shift=jnp.zeros_like(self.objective.center))

    def rebuild(self, old: Build, situation: Situation, escalate: Array) -> Build:
        offset = self.space.restrict(situation.point.x - self.objective.anchor)
        reduced = situation._replace(point=situation.point._replace(x=offset))
        build = self.inner.rebuild(old._replace(shift=jnp.zeros_like(offset)), reduced, escalate)
        unresolved = fail_if(~self.space.resolved, Status.ILL_CONDITIONED)
        return build._replace(
            shift=self.space.lift(build.shift),
            passes=jnp.full_like(build.passes, 2),
            status=first_failure(unresolved, build.status),
        )

    def apply(self, state: Any, gradient: Array) -> Array:
        return self.space.lift(self.inner.apply(state, self.space.restrict(gradient)))

    def blur(self, state: Any) -> Array:
        return self.space.lift(self.inner.blur(state))
