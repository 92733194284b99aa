"""What the accelerated method asks of an approximate inverse Hessian."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import ok
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._workers import Sensitivity
from jsketch.problems import Objective, Point


class Build(NamedTuple):
    """A preconditioner for one curvature.

    Attributes:
        state: What `Preconditioner.apply` needs.
        trusted: Whether it is accurate enough along every direction to measure the error.
        provisional: Built cheaply while the curvature moves fast, to be replaced soon.
        unit_leverage: aᵢᵀH⁻¹aᵢ, roughly: each row's leverage for a unit of its curvature.
    """

    state: Any
    trusted: Array
    provisional: Array
    passes: Array
    status: Array
    effective_dimension: Array
    unit_leverage: Array | None = None
    sensitivity: Sensitivity | None = None


class Preconditioner(abc.ABC):
    """An approximate inverse Hessian, and how often it is worth rebuilding.

    Attributes:
        tolerated_drift: The mean relative change of curvature that calls for a rebuild.
        least_age: Steps to wait before rebuilding for that reason.
        cost: Of a rebuild, in multiply-adds; zero if it is no more than a few passes.
        review_steps: Steps after which slow progress calls for a rebuild.
        looks_ahead: On sharded rows, its steps are many enough to be worth a `Forecast`.
        copies: As for a `Method`.
    """

    objective: Objective
    tolerated_drift: float = tuning.TOLERATED_DRIFT
    least_age: int = 1
    cost: float = 0
    review_steps: int = tuning.REVIEW_STEPS
    looks_ahead: bool = False
    copies: tuple[str, ...] = ()

    @property
    def status(self) -> Array:
        """Of what was prepared for every build."""
        return ok()

    @abc.abstractmethod
    def blank(self) -> Build:
        """A placeholder for the first `rebuild`, of the right shapes."""

    @abc.abstractmethod
    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        """`escalate` says that progress has stalled although `old` was up to date."""

    @abc.abstractmethod
    def apply(self, state: Any, gradient: Array) -> Array: ...

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        """A build for another l2, made to suit this one; None if nothing of it can be kept."""
        return None

    def passes(self, state: Any) -> Array | int:
        """Over the features, for a step's `apply` and `error`."""
        return 0

    def error(self, state: Any, gradient: Array, newton_step: Array) -> Array:
        """An estimate of x − x*, given what `apply` made of the gradient."""
        return newton_step

    def null_step(self, state: Any, x: Array) -> Array:
        """A move of x that changes no margin, and lowers the penalty."""
        return jnp.zeros_like(x)

    def lags(self, state: Any, point: Point, decrement: Array, reviewed: Array) -> Array:
        """For each target, whether the squared Newton decrement fell too little since a review."""
        return decrement > tuning.EXPECTED_DECREASE * reviewed

    def built_at(self, objective: Objective, curvature: Array, escalate: Array) -> Build:
        """Outside a descent. With no iterate, `rebuild` may read the curvature alone."""
        x, no = objective.center, jnp.array(False)
        unused = Point(x, objective.targets, x[0], x)
        return self.rebuild(
            self.blank(), Iterate(unused, curvature, jnp.int32(0), no, no), escalate
        )

    def rounding_level(self, state: Any, point: Point) -> Array:
        """For each target, a squared Newton decrement that is only noise, if it knows of one."""
        return jnp.zeros_like(point.value)

    def start_from(self, x: Array) -> Array | None:
        """Where to start instead of x, if x is not among the points that it can reach."""
        return None

    def build(self, state: Any, **fields: Any) -> Build:
        """A `Build` with neutral values for the fields not given."""
        zero = jnp.zeros((), self.objective.l2.dtype)
        neutral = Build(
            state,
            trusted=jnp.array(True),
            provisional=jnp.array(False),
            passes=zero,
            status=ok(),
            effective_dimension=zero + jnp.nan,
        )
        return neutral._replace(**fields)


class WeakPreconditioner(Preconditioner):
    """One whose plateaus are long, so that slow progress counts only at rounding level."""

    def lags(self, state: Any, point: Point, decrement: Array, reviewed: Array) -> Array:
        is_slow = decrement > tuning.DIAGONAL_DECREASE * reviewed
        return is_slow & (decrement <= self.rounding_level(state, point))


def rounding_decrement(diagonal: Array, point: Point, roundings: Array) -> Array:
    """The squared decrement of a step of so many roundings of x, from the Hessian's diagonal."""
    size = ops.sums(diagonal * point.x**2)[0] + jnp.abs(point.value)
    return (roundings * ops.epsilon(size.dtype)) ** 2 * size
