"""The accelerated method: preconditioned nonlinear conjugate gradients."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import Status, fail_if, first_failure
from jsketch._solver import line_search, lookahead, tuning
from jsketch._solver.descent import Iterate, Method, Proposal
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.refresh import CurrentBuild, Staleness
from jsketch.problems import Objective


class _LastStep(NamedTuple):
    """`decrement` is the squared Newton decrement gᵀM⁻¹g, for each target."""

    direction: Array
    gradient: Array
    decrement: Array


class _Pace(NamedTuple):
    """The least decrement so far and at the last review, over all the builds."""

    steps: Array
    least: Array
    reviewed: Array

    def after(self, decrement: Array, patience: int) -> tuple["_Pace", Array]:
        """Also, for each target, whether a whole fit at this pace would outlast the patience."""
        least, is_review = jnp.fmin(self.least, decrement), self.steps % tuning.PACE_STEPS == 0
        needed = tuning.WHOLE_DECREASE ** (tuning.PACE_STEPS / patience) * self.reviewed
        reviewed = jnp.where(is_review, least, self.reviewed)
        return _Pace(self.steps + 1, least, reviewed), is_review & (least > needed)


_State = tuple[CurrentBuild, _LastStep, _Pace]


@dataclasses.dataclass(frozen=True)
class ConjugateGradients(Method):
    """With `patience`, it gives up as out of steps at a pace that would take more than that."""

    objective: Objective
    preconditioner: Preconditioner
    patience: int | None = None
    interpolates = True

    @property
    def status(self) -> Array:
        return self.preconditioner.status

    @property
    def looks_ahead(self) -> bool:
        return self.preconditioner.looks_ahead

    @property
    def copies(self) -> tuple[str, ...]:
        return self.preconditioner.copies

    def start_from(self, x: Array) -> Array | None:
        return self.preconditioner.start_from(x)

    def init(self) -> _State:
        vector = jnp.zeros_like(self.objective.center)
        pace = _Pace(jnp.int32(0), vector[0] + jnp.inf, vector[0] + jnp.inf)
        return CurrentBuild.blank(self.preconditioner), _LastStep(vector, vector, vector[0]), pace

    def resumed(self, state: _State) -> _State:
        current, (_, last, pace) = state[0], self.init()
        return current.retuned(self.preconditioner), last, pace

    def propose(self, state: _State, iterate: Iterate) -> Proposal:
        objective, preconditioner, (current, last, pace) = (
            self.objective,
            self.preconditioner,
            state,
        )
        iterate = iterate._replace(
            curvature=self._floored(iterate.curvature, iterate.point.margins)
        )
        staleness = iterate.survey or current.staleness(objective, iterate.curvature)
        current = current.refreshed(preconditioner, iterate, staleness)
        build, is_new = current.build, current.age == 0
        point = objective.shifted(
            iterate.point, preconditioner.null_step(build.state, iterate.point.x)
        )

        newton_step = preconditioner.apply(build.state, point.gradient)
        step = _polak_ribiere(last, point.gradient, newton_step, restart=is_new)
        current = current.after_step(preconditioner, iterate, step.decrement)
        status = build.status
        if self.patience:
            pace, is_slow = pace.after(step.decrement, self.patience)
            # Slowness at rounding level is a stall, which the preconditioner answers itself.
            is_floor = step.decrement <= preconditioner.rounding_level(build.state, point)
            gives_up = jnp.any(is_slow & ~is_floor & ~iterate.was_accurate)
            status = first_failure(status, fail_if(gives_up, Status.MAX_STEPS))
        return Proposal(
            state=(current, step, pace),
            point=point,
            direction=step.direction,
            error=preconditioner.error(build.state, point.gradient, newton_step),
            reliable=build.trusted & (is_new | ~staleness.fell),
            passes=jnp.where(is_new, build.passes, 0) + preconditioner.passes(build.state),
            effective_dimension=build.effective_dimension,
            status=status,
            sensitivity=build.sensitivity,
        )

    def survey(self, state: _State, margins: Array) -> Staleness:
        curvature = self._floored(self.objective.curvature(margins), margins)
        return state[0].staleness(self.objective, curvature)

    def search(self, line: line_search.Line, newton_size: Array, guess: Array | None) -> Array:
        if guess is None:
            return line_search.minimize(line, newton_size)
        return lookahead.minimize(line, newton_size, guess)

    def _floored(self, curvature: Array, margins: Array) -> Array:
        """Keeps a trace of curvature on rows that still have a slope, where it has underflowed."""
        if self.objective.loss.is_quadratic:
            return curvature
        secant = jnp.abs(self.objective.slopes(margins)) / (1 + jnp.abs(margins))
        return jnp.maximum(curvature, ops.epsilon(curvature.dtype) ** 2 * secant[:, 0])


def _polak_ribiere(last: _LastStep, gradient: Array, newton: Array, restart: Array) -> _LastStep:
    """p = −M⁻¹g + β p₋, with β = (g − g₋)ᵀM⁻¹g / g₋ᵀM⁻¹g₋.

    β is zero if it is negative, which restarts the method as the curvature changes, or if p would
    keep less than half the slope of −M⁻¹g.
    """
    decrement, overlap, last_slope = ops.sums(
        gradient * newton, last.gradient * newton, gradient * last.direction
    )
    beta = ops.divide(decrement - overlap, last.decrement)
    helps = ~restart & (beta > 0) & (beta * last_slope < decrement / 2)
    momentum = jnp.where(helps[None, :], beta[None, :] * last.direction, 0)
    return _LastStep(momentum - newton, gradient, decrement)
