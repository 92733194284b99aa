"""The accelerated method: conjugate directions, on a preconditioner kept while it holds."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg
from jsketch._core.status import ok
from jsketch._model.objective import Objective, Point
from jsketch._solver import line_search
from jsketch._solver.descent import Proposal, Situation

# Progress is slow if the Newton decrement has not fallen by this factor within `patience` steps.
_EXPECTED_DECREASE = 0.01
# Rows that hold this much leverage together can change the curvature of a whole direction.
_NOTICEABLE_LEVERAGE = 0.25
_NOTICEABLE_DRIFT = 0.05
_CHANGE_FACTOR = 3


class Build(NamedTuple):
    """A preconditioner for one curvature.

    Attributes:
        state: What `Preconditioner.apply` needs.
        influence: Each row's leverage divided by its curvature, roughly; None if unknown.
        trusted: Whether it is accurate enough along every direction to measure the error.
        shift: A move of x that changes no margin.
        provisional: Built cheaply while the curvature moves fast, to be replaced soon.
    """

    state: Any
    influence: Array | None
    trusted: Array
    shift: Array
    passes: Array
    status: Array
    effective_dimension: Array
    provisional: Array


class Preconditioner(abc.ABC):
    """An approximate inverse Hessian, and how often it is worth rebuilding.

    Attributes:
        tolerated_drift: The mean relative change of curvature that calls for a rebuild.
        least_age: Steps to wait before rebuilding for that reason.
        patience: Steps after which slow progress calls for a rebuild.
    """

    objective: Objective
    tolerated_drift: float = 0.2
    least_age: int = 1
    patience: int = 4

    @abc.abstractmethod
    def blank(self) -> Build:
        """A placeholder for the first `rebuild`, of the right shapes."""

    @abc.abstractmethod
    def rebuild(self, old: Build, situation: Situation, escalate: Array) -> Build:
        """`escalate` says that progress has stalled although `old` was up to date."""

    @abc.abstractmethod
    def apply(self, state: Any, gradient: Array) -> Array: ...

    def error(self, state: Any, situation: Situation, newton: Array) -> Array:
        return newton

    def blur(self, state: Any) -> Array | None:
        """See `Proposal.blur`."""
        return None

    def start_from(self, x: Array) -> Array | None:
        """Where to start instead of x, if x is not among the points that it can reach."""
        return None

    def build(self, state: Any, **fields: Any) -> Build:
        """A `Build` with neutral values for the fields not given."""
        center = self.objective.center
        zero = jnp.zeros((), center.dtype)
        neutral = Build(
            state,
            None,
            jnp.array(True),
            jnp.zeros_like(center),
            zero,
            ok(),
            zero + jnp.nan,
            jnp.array(False),
        )
        return neutral._replace(**fields)


class _State(NamedTuple):
    build: Build
    built_for: Array
    age: Array
    checkpoint: Array
    slow: Array
    direction: Array
    gradient: Array
    decrement: Array


@dataclasses.dataclass(frozen=True)
class Conjugate:
    objective: Objective
    preconditioner: Preconditioner

    def init(self) -> _State:
        vector = jnp.zeros_like(self.objective.center)
        return _State(
            self.preconditioner.blank(),
            jnp.zeros_like(self.objective.weights),
            jnp.int32(-1),
            vector[0],
            jnp.array(False),
            vector,
            vector,
            vector[0],
        )

    def propose(self, state: _State, situation: Situation) -> Proposal:
        objective, preconditioner, point = self.objective, self.preconditioner, situation.point
        situation = situation._replace(curvature=self._floored(point, situation.curvature))
        drift, changed, overestimates = self._staleness(state, situation.curvature)
        situation = situation._replace(drift=drift)
        is_first, stalled = state.age < 0, state.slow | situation.stuck
        drifted = (drift > preconditioner.tolerated_drift) | state.build.provisional
        drifted &= state.age >= preconditioner.least_age
        rebuilds = is_first | stalled | drifted | (situation.confirming & overestimates)
        escalate = stalled & ~changed & (drift <= _NOTICEABLE_DRIFT) & ~state.build.provisional
        build = control.cond(
            rebuilds,
            lambda: preconditioner.rebuild(state.build, situation, escalate),
            lambda: state.build,
        )
        shift = jnp.where(rebuilds, build.shift, 0)
        gradient = point.gradient + objective.l2 * objective.rows.penalized[:, None] * shift
        point = point._replace(x=point.x + shift, gradient=gradient)

        newton = preconditioner.apply(build.state, gradient)
        decrement, overlap, residue = linalg.sums(
            gradient * newton, state.gradient * newton, gradient * state.direction
        )
        # Polak and Ribière's rule, which restarts by itself when the curvature changes.
        momentum = linalg.divide(decrement - overlap, state.decrement)
        helps = ~rebuilds & (momentum > 0) & (momentum * residue < decrement / 2)
        direction = jnp.where(helps[None, :], momentum[None, :] * state.direction, 0) - newton

        age = jnp.where(rebuilds, 0, state.age)
        is_review = age % preconditioner.patience == 0
        lagging = (decrement > _EXPECTED_DECREASE * state.checkpoint) & ~situation.accurate
        following = _State(
            build,
            jnp.where(rebuilds, situation.curvature, state.built_for),
            age + 1,
            jnp.where(is_review, decrement, state.checkpoint),
            is_review & (age > 0) & (lagging.any() | ~build.trusted),
            direction,
            gradient,
            decrement,
        )
        return Proposal(
            following,
            point,
            direction,
            preconditioner.error(build.state, situation._replace(point=point), newton),
            build.trusted & (rebuilds | ~overestimates),
            jnp.where(rebuilds, build.passes, 0),
            build.effective_dimension,
            build.status,
            preconditioner.blur(build.state),
        )

    def search(self, line: line_search.Line, newton_size: Array) -> Array:
        return line_search.minimize(line, newton_size)

    def _floored(self, point: Point, curvature: Array) -> Array:
        """Keeps a trace of curvature on rows that still pull, where it has underflowed."""
        if self.objective.loss.is_quadratic:
            return curvature
        secant = jnp.abs(self.objective.slopes(point.margins)) / (1 + jnp.abs(point.margins))
        return jnp.maximum(curvature, linalg.epsilon(curvature.dtype) ** 2 * secant[:, 0])

    def _staleness(self, state: _State, curvature: Array) -> tuple[Array, Array, Array]:
        """The curvature's mean drift; whether some direction's has changed, and has fallen."""
        if self.objective.loss.is_quadratic:
            return jnp.zeros(()), jnp.array(False), jnp.array(False)
        old, influence = state.built_for, state.build.influence
        larger, change = jnp.maximum(old, curvature), jnp.abs(curvature - old)
        # With no leverage to go by, any one row might carry a direction.
        share = linalg.divide(change, larger) if influence is None else influence * change
        fell, rose = _CHANGE_FACTOR * curvature < old, curvature > _CHANGE_FACTOR * old
        weights = 1 if influence is None else influence
        terms = [weights * change, weights * larger, share * fell, share * rose]
        moved, mass, lost, gained = self.objective.rows.total(linalg.sums(*terms))
        overestimates = ~(lost <= _NOTICEABLE_LEVERAGE)
        return (
            linalg.divide(moved, mass),
            overestimates | (gained > _NOTICEABLE_LEVERAGE),
            overestimates,
        )
