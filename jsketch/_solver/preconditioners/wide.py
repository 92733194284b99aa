"""For more columns than rows: the factor of the n × n system in the row space."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import row_space
from jsketch._runtime import Memo, Status, control, fail_if, first_failure, once
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._solver.preconditioners.sampled import Sampled
from jsketch._workers import Sensitivity
from jsketch.problems import Objective


class Wide(Preconditioner):
    """Off the row space only the penalty acts, so x starts at its minimum there and stays."""

    def __init__(
        self, key: Array, objective: Objective, thorough: bool, memo: Memo, *, shares: bool
    ) -> None:
        self.objective, rows = objective, objective.rows
        self.space = once(memo, "row space", lambda: row_space(rows))
        self.lift = functools.partial(self.space.basis.lift, rows.matrix)
        self.restrict = functools.partial(self.space.basis.restrict, rows.matrix)
        center = jnp.zeros((self.space.rows.num_columns, objective.center.shape[1]), rows.dtype)
        reduced = dataclasses.replace(objective, rows=self.space.rows, center=center)
        self.inner = Sampled(key, reduced, thorough, shares=shares)
        self.tolerated_drift, self.least_age = self.inner.tolerated_drift, self.inner.least_age
        self.cost = self.inner.cost

    @property
    def status(self) -> Array:
        l2 = self.objective.l2 / self.objective.weights.max()
        return fail_if(~self.space.resolves(l2), Status.ILL_CONDITIONED)

    def start_from(self, x: Array) -> Array:
        center = self.objective.center
        return center + self.lift(self.restrict(x - center))

    def blank(self) -> Build:
        rows = self.objective.rows
        return self.inner.blank()._replace(
            sensitivity=Sensitivity.none(rows.num_columns, rows.dtype)
        )

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        rows = self.space.rows
        old = old._replace(sensitivity=Sensitivity.none(rows.num_columns, rows.dtype))
        return self._lifted(self.inner.rebuild(old, iterate, escalate))

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        found = self.inner.retuned(build, curvature)
        return found and self._lifted(found)

    def _lifted(self, build: Build) -> Build:
        assert build.sensitivity is not None
        return build._replace(
            sensitivity=Sensitivity(
                *jnp.split(self.lift(jnp.hstack(build.sensitivity)), 2, axis=1)
            ),
            passes=jnp.full_like(build.passes, 3),
            status=first_failure(self.status, build.status),
        )

    def null_step(self, state: Any, x: Array) -> Array:
        if state.null_basis is None:
            return jnp.zeros_like(x)
        return control.only_if(
            state.null_basis.any(),
            lambda: self.lift(
                self.inner.null_step(state, self.restrict(x - self.objective.center))
            ),
            jnp.zeros_like(x),
        )

    def apply(self, state: Any, gradient: Array) -> Array:
        return self.lift(self.inner.apply(state, self.restrict(gradient)))
