"""When an iterate is accurate, and when no minimiser exists."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import linalg
from jsketch._core.status import Status, fail_if, ok
from jsketch._model.objective import Objective
from jsketch._solver.line_search import Line

_ROUNDINGS = 4
# A Newton step measures the error only if the curvature lasts along it. It does not next to a
# barrier, or on the tail of a loss that never bottoms out, however short the step is.
_LASTING_CURVATURE = 0.8


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-7 if dtype == np.float64 else 1e-4


class Assessment(NamedTuple):
    """Per target: whether it has converged, and the Newton step along the line."""

    accurate: Array
    newton_size: Array
    unbounded: Array


class Criteria(NamedTuple):
    """What the tests need to know of a problem.

    Attributes:
        can_rise: Rows whose loss never grows as their margin does; `can_fall` likewise.
    """

    tol: Array
    column_squares: Array
    can_rise: Array
    can_fall: Array

    @classmethod
    def of(cls, objective: Objective, tol: Array) -> "Criteria":
        far = jnp.full_like(objective.targets, float(jnp.finfo(tol.dtype).max) ** 0.5)
        can_rise, can_fall = objective.slopes(far) <= 0, objective.slopes(-far) >= 0
        absent = ~objective.rows.present[:, None]
        return cls(tol, objective.column_squares(), can_rise | absent, can_fall | absent)

    def intercept_status(self, objective: Objective) -> Array:
        """Fails if moving the intercept alone lowers the objective without end."""
        if not objective.rows.intercept or objective.loss.is_quadratic:
            return ok()
        blocked = objective.rows.any(~jnp.concatenate([self.can_rise, self.can_fall], axis=1))
        return fail_if(~blocked.all(), Status.NO_MINIMIZER)

    def assess(self, line: Line, curvature: Array, error: Array) -> Assessment:
        """Judges the line's start from `error`, an estimate of x − x* up to sign."""
        objective, point, rows = line.objective, line.point, line.objective.rows
        slopes = objective.slopes(point.margins)
        sums = {
            "bend": line.loss_bend(curvature),
            "curvature": curvature.sum(),
            "weight": objective.weights.sum(),
            "slope_squares": jnp.sum(slopes * linalg.divide(slopes, objective.weights[:, None]), 0),
        }
        if not objective.loss.is_quadratic:
            ahead = objective.curvature(point.margins + line.velocity)
            sums["fading"] = jnp.sum(ahead < _LASTING_CURVATURE * curvature, dtype=curvature.dtype)
            sums["obstacles"] = self._count_obstacles(line)
        sums = rows.total(sums)

        newton_size = linalg.divide(-line.slope, sums["bend"] + line.penalty_bend)
        mean_curvature = linalg.divide(sums["curvature"], sums["weight"])
        unit = jnp.sqrt(self.column_squares * mean_curvature + objective.l2 * rows.penalized)
        # Two norms: the caller's own, without the intercept, which may dwarf the rest, and
        # one that weighs each column by its scale.
        scales = jnp.stack([rows.penalized, unit], axis=1)[:, :, None]
        vectors = jnp.stack([error * jnp.maximum(newton_size, 1)[None, :], point.x], axis=1)
        errors, sizes = linalg.norm(vectors[:, :, None, :] * scales[:, None])
        # Where the minimiser is zero no relative error is small, but rounding level will do.
        pull = jnp.max(linalg.divide(jnp.sqrt(self.column_squares), unit))
        noise = sizes[1] + pull * jnp.sqrt(sums["slope_squares"])
        noise *= _ROUNDINGS * linalg.epsilon(rows.dtype)
        accurate = jnp.all(errors <= self.tol * sizes, axis=0)
        accurate |= (errors[1] <= noise) & jnp.isfinite(noise)
        if objective.loss.is_quadratic:
            return Assessment(accurate, newton_size, jnp.array(False))
        blocking, moving = sums["obstacles"]
        unbounded = (objective.l2 == 0) & jnp.any((blocking == 0) & (moving > 0))
        return Assessment(accurate & (sums["fading"] == 0), newton_size, unbounded)

    def _count_obstacles(self, line: Line) -> Array:
        """For x and for the direction: the rows whose loss grows along it, and that move at all."""
        rows = line.objective.rows
        rays = jnp.concatenate([line.point.margins, line.velocity], axis=1)
        rays = jnp.where(rows.present[:, None], rays, 0)
        # The direction reaches a ray only as the other coordinates converge.
        blur = linalg.epsilon(rows.dtype) ** (2 / 3) * rows.largest(jnp.abs(rays[:, 1]).max())
        blur = jnp.stack([jnp.zeros_like(blur), blur])[None, :]
        harmless = ((rays <= blur) | self.can_rise) & ((rays >= -blur) | self.can_fall)
        return jnp.sum(jnp.stack([~harmless, rays != 0]), axis=1, dtype=rows.dtype)
