"""The accelerated method: preconditioned nonlinear conjugate gradients."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import linalg
from jsketch._model import Objective
from jsketch._solver import line_search
from jsketch._solver.descent import Iterate, Proposal
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.refresh import CurrentBuild


class _LastStep(NamedTuple):
    """`decrement` is the squared Newton decrement gᵀM⁻¹g, for each target."""

    direction: Array
    gradient: Array
    decrement: Array


@dataclasses.dataclass(frozen=True)
class ConjugateGradients:
    objective: Objective
    preconditioner: Preconditioner

    @property
    def status(self) -> Array:
        return self.preconditioner.status

    def start_from(self, x: Array) -> Array | None:
        return self.preconditioner.start_from(x)

    def init(self) -> tuple[CurrentBuild, _LastStep]:
        vector = jnp.zeros_like(self.objective.center)
        return CurrentBuild.blank(self.preconditioner), _LastStep(vector, vector, vector[0])

    def propose(self, state: tuple[CurrentBuild, _LastStep], iterate: Iterate) -> Proposal:
        objective, preconditioner, (current, last) = self.objective, self.preconditioner, state
        iterate = iterate._replace(curvature=self._floored_curvature(iterate))
        staleness = current.staleness(objective, iterate.curvature)
        current = current.refreshed(preconditioner, iterate, staleness)
        build, is_new = current.build, current.age == 0
        point = objective.shifted(
            iterate.point, preconditioner.null_step(build.state, iterate.point.x)
        )

        newton_step = preconditioner.apply(build.state, point.gradient)
        step = _polak_ribiere(last, point.gradient, newton_step, restart=is_new)
        current = current.after_step(preconditioner, iterate, step.decrement)
        return Proposal(
            state=(current, step),
            point=point,
            direction=step.direction,
            error=preconditioner.error(build.state, point.gradient, newton_step),
            reliable=build.trusted & (is_new | ~staleness.fell),
            passes=jnp.where(is_new, build.passes, 0),
            effective_dimension=build.effective_dimension,
            status=build.status,
            sensitivity=build.sensitivity,
        )

    def search(self, line: line_search.Line, newton_size: Array) -> Array:
        return line_search.minimize(line, newton_size)

    def _floored_curvature(self, iterate: Iterate) -> Array:
        """Keeps a trace of curvature on rows that still have a slope, where it has underflowed."""
        curvature, margins = iterate.curvature, iterate.point.margins
        if self.objective.loss.is_quadratic:
            return curvature
        secant = jnp.abs(self.objective.slopes(margins)) / (1 + jnp.abs(margins))
        return jnp.maximum(curvature, linalg.epsilon(curvature.dtype) ** 2 * secant[:, 0])


def _polak_ribiere(last: _LastStep, gradient: Array, newton: Array, restart: Array) -> _LastStep:
    """p = −M⁻¹g + β p₋, with β = (g − g₋)ᵀM⁻¹g / g₋ᵀM⁻¹g₋.

    β is zero if it is negative, which restarts the method as the curvature changes, or if p would
    keep less than half the slope of −M⁻¹g.
    """
    decrement, overlap, last_slope = linalg.sums(
        gradient * newton, last.gradient * newton, gradient * last.direction
    )
    beta = linalg.divide(decrement - overlap, last.decrement)
    helps = ~restart & (beta > 0) & (beta * last_slope < decrement / 2)
    momentum = jnp.where(helps[None, :], beta[None, :] * last.direction, 0)
    return _LastStep(momentum - newton, gradient, decrement)
