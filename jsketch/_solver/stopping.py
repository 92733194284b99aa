"""When an iterate is accurate, and when no minimiser exists."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import control, linalg
from jsketch._core.status import Status, fail_if, ok
from jsketch._model.objective import Objective
from jsketch._solver.line_search import Line

_ROUNDINGS = 4
_GRADIENT_ROUNDINGS = 100
# A Newton step measures the error only if the curvature lasts along it. It does not next to a
# barrier, or on the tail of a loss that never bottoms out, however short the step is.
_LASTING_CURVATURE = 0.95


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-7 if dtype == np.float64 else 1e-4


class Assessment(NamedTuple):
    """Per target, whether it has converged and the Newton step along the line.

    Attributes:
        excess: The worst target's relative error over `tol`, counting no error as above one.
        unbounded: The objective falls for ever along x or along the direction.
        nearly_unbounded: The same, but for a small part of the direction. Rounding often stops
            the solver before the evidence is any sharper.
    """

    accurate: Array
    newton_size: Array
    excess: Array
    unbounded: Array
    nearly_unbounded: Array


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
        up, down = objective.rows.total(linalg.sums(~self.can_rise[:, 0], ~self.can_fall[:, 0]))
        return fail_if((up == 0) | (down == 0), Status.NO_MINIMIZER)

    def assess(self, line: Line, curvature: Array, error: Array, blur: Array | None) -> Assessment:
        """Judges the line's start from `error`, an estimate of x − x* up to sign."""
        objective, point, rows = line.objective, line.point, line.objective.rows
        slopes, weights = objective.slopes(point.margins), objective.weights[:, None]
        terms = [line.bends(curvature), curvature[:, None], weights]
        terms.append(slopes * linalg.divide(slopes, weights))
        if not objective.loss.is_quadratic:
            ahead = objective.curvature(point.margins + line.velocity)
            terms.append((ahead < _LASTING_CURVATURE * curvature)[:, None])
            terms += self._ray_tests(line)
        bend, total_curvature, total_weight, slope_squares, *counts = rows.total(
            linalg.sums(*terms)
        )

        newton_size = linalg.divide(-line.slope, bend + line.penalty_bend)
        if blur is not None:
            # Rounding can swallow a weak direction's gradient whole, and then no step shows it.
            spread = linalg.divide(slope_squares * total_weight / rows.num_rows, total_curvature)
            error = jnp.abs(error) + jnp.abs(blur) * jnp.sqrt(spread)[None, :]
        # Two norms: the caller's own, without the intercept, which may dwarf the rest, and
        # one that weighs each column by its scale.
        plain, squares = rows.penalized[:, None], self.column_squares[:, None]
        mean_curvature = linalg.divide(total_curvature, total_weight)[None, :]
        unit = jnp.sqrt(squares * mean_curvature + objective.l2 * plain)
        plain_error, plain_size, unit_error, unit_size, pull, imbalance = linalg.norms(
            plain * error,
            plain * point.x,
            unit * error,
            unit * point.x,
            linalg.divide(jnp.sqrt(squares / rows.num_columns), unit),
            jnp.where(point.gradient == 0, 0, point.gradient / unit),
        )
        tol = self.tol / jnp.maximum(newton_size, 1)
        accurate = (plain_error <= tol * plain_size) & (unit_error <= tol * unit_size)
        relative = jnp.maximum(plain_error / plain_size, unit_error / unit_size)
        excess = jnp.max(jnp.fmin(relative, 1) / tol)
        # Where the minimiser is zero no relative error is small, but rounding level will do.
        noise = (
            _ROUNDINGS * linalg.epsilon(rows.dtype) * (unit_size + pull * jnp.sqrt(slope_squares))
        )
        is_balanced = imbalance <= _GRADIENT_ROUNDINGS * rows.num_columns**0.5 * noise
        accurate |= (unit_error <= noise) & is_balanced & jnp.isfinite(noise)
        if objective.loss.is_quadratic:
            return Assessment(accurate, newton_size, excess, jnp.array(False), jnp.array(False))
        fading, *tests = counts
        along_x, along_step, near_step = (
            (objective.l2 == 0) & (blocking[0] == 0) & (moving[0] > 0)
            for blocking, moving in zip(tests[::2], tests[1::2], strict=True)
        )
        return Assessment(
            accurate & (fading == 0), newton_size, excess, along_x | along_step, near_step
        )

    def _ray_tests(self, line: Line) -> list[Array]:
        """For x, the direction, and the direction roughly: rows whose loss grows, and that move."""
        rows = line.objective.rows
        x_ray, step_ray = (
            jnp.where(rows.present[:, None], ray, 0) for ray in (line.point.margins, line.velocity)
        )
        # The direction reaches a ray only as the other coordinates converge.
        longest = local = linalg.maxima(step_ray)[0]
        if rows.split:  # With a regularizer the tests go unused, and are not worth a round.
            longest = control.cond(
                line.objective.l2 == 0, lambda: rows.largest(local), lambda: local
            )
        epsilon, tests = linalg.epsilon(rows.dtype), []
        blurs = (0, epsilon ** (2 / 3) * longest[0], epsilon ** (1 / 4) * longest[0])
        for ray, blur in zip((x_ray, step_ray, step_ray), blurs, strict=True):
            harmless = ((ray <= blur) | self.can_rise) & ((ray >= -blur) | self.can_fall)
            tests += [~harmless, ray != 0]
        return tests
