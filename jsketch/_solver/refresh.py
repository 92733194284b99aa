"""When a preconditioner is built again: once the curvature has moved, or progress is slow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops, rounds
from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch.problems import Objective


class Staleness(NamedTuple):
    """How the curvature has moved since a build.

    Attributes:
        drift: Its mean relative change, weighted by leverage.
        fell: It may have fallen far along some direction, where the error is then understated.
        rose: Likewise.
    """

    drift: Array
    fell: Array
    rose: Array


class CurrentBuild(NamedTuple):
    """A build, the curvature that it was for, and how the steps since have gone.

    Attributes:
        age: Steps taken with it, or −1 for the placeholder before the first.
        reviewed_decrement: The squared Newton decrement at the last review.
        is_slow: That review found too little progress.
    """

    build: Build
    curvature: Array
    age: Array
    reviewed_decrement: Array
    is_slow: Array

    @classmethod
    def blank(cls, preconditioner: Preconditioner) -> "CurrentBuild":
        objective = preconditioner.objective
        curvature, decrement = map(jnp.zeros_like, (objective.weights, objective.center[0]))
        return cls(preconditioner.blank(), curvature, jnp.int32(-1), decrement, jnp.array(False))

    def retuned(self, preconditioner: Preconditioner) -> "CurrentBuild":
        """For another l2. One of age zero has never been built."""

        def kept() -> "CurrentBuild":
            if (build := preconditioner.retuned(self.build, self.curvature)) is None:
                return self.blank(preconditioner)
            age, far = (
                jnp.where(build.trusted, 1, -1),
                jnp.full_like(self.reviewed_decrement, jnp.inf),
            )
            return CurrentBuild(build, self.curvature, age.astype(jnp.int32), far, jnp.array(False))

        is_sound = (self.age > 0) & (self.build.status == 0)
        return control.cond(is_sound, kept, lambda: self.blank(preconditioner))

    def staleness(self, objective: Objective, curvature: Array) -> Staleness:
        if objective.loss.is_quadratic:
            return Staleness(jnp.zeros(()), jnp.array(False), jnp.array(False))
        old, leverage = self.curvature, self.build.unit_leverage
        larger, change = jnp.maximum(old, curvature), jnp.abs(curvature - old)
        # With no leverage to go by, any one row might carry a direction.
        share = ops.divide(change, larger) if leverage is None else leverage * change
        weights = 1 if leverage is None else leverage
        terms = {
            "change": weights * change,
            "size": weights * larger,
            "lost": share * (tuning.CHANGE_FACTOR * curvature < old),
            "gained": share * (curvature > tuning.CHANGE_FACTOR * old),
        }
        sums = objective.rows.total(ops.together(ops.sums, terms))
        return Staleness(
            drift=ops.divide(sums["change"], sums["size"]),
            fell=~(sums["lost"] <= tuning.NOTICEABLE_LEVERAGE),
            rose=sums["gained"] > tuning.NOTICEABLE_LEVERAGE,
        )

    def refreshed(
        self, preconditioner: Preconditioner, iterate: Iterate, staleness: Staleness
    ) -> "CurrentBuild":
        """Itself, or a new build of age zero."""
        provisional, stalled = self.build.provisional, self.is_slow | iterate.search_failed
        drifted = (staleness.drift > preconditioner.tolerated_drift) | provisional
        drifted &= self.age >= preconditioner.least_age
        rebuilds = (self.age < 0) | stalled | drifted | (iterate.confirming & staleness.fell)
        has_moved = staleness.fell | staleness.rose | ~(staleness.drift <= tuning.NOTICEABLE_DRIFT)
        escalate = stalled & ~has_moved & ~provisional
        rebuilds, escalate = rounds.agreed((rebuilds, escalate), preconditioner.copies)
        iterate = iterate._replace(drift=staleness.drift)
        return self._replace(
            build=control.cond(
                rebuilds,
                lambda: preconditioner.rebuild(self.build, iterate, escalate),
                lambda: self.build,
            ),
            curvature=jnp.where(rebuilds, iterate.curvature, self.curvature),
            age=jnp.where(rebuilds, 0, self.age),
        )

    def after_step(
        self, preconditioner: Preconditioner, iterate: Iterate, decrement: Array
    ) -> "CurrentBuild":
        is_review = self.age % preconditioner.review_steps == 0
        lagging = ~iterate.was_accurate & preconditioner.lags(
            self.build.state, iterate.point, decrement, self.reviewed_decrement
        )
        return self._replace(
            age=self.age + 1,
            reviewed_decrement=jnp.where(is_review, decrement, self.reviewed_decrement),
            is_slow=is_review & (self.age > 0) & (lagging.any() | ~self.build.trusted),
        )
