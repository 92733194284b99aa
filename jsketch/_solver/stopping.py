"""When an iterate is accurate. Each test is a function; `Criteria.assess` gathers their sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._solver import tuning
from jsketch._solver.line_search import Line
from jsketch._solver.recession import Rays, RecessionCone, longest_move
from jsketch._workers import Sensitivity
from jsketch.problems import Objective


class Assessment(NamedTuple):
    """Of one iterate.

    Attributes:
        accurate: For each target, whether its error passes a test.
        error_ratio: The worst target's relative error, capped at one, over `tol`.
        newton_size: For each target, the step to the minimum of the line's quadratic model.
        is_level: Some target's objective falls by little more than its rounding along the line.
        unbounded: The objective falls for ever along x or along the direction.
        nearly_unbounded: The same, but for a small part of the direction.
    """

    accurate: Array
    error_ratio: Array
    newton_size: Array
    is_level: Array
    unbounded: Array
    nearly_unbounded: Array


class _RowSums(NamedTuple):
    """All that the tests need from the rows, in one kernel and one round of communication."""

    second_derivative: Array
    curvature: Array
    weight: Array
    residual_squares: Array
    margin_squares: Array
    lost_curvature: Array | None = None
    rays: Rays | None = None


class _Norms(NamedTuple):
    """In two norms: the caller's own, without the intercept, which may dwarf the rest, and one
    that scales each coordinate by the root of the Hessian's diagonal.

    Attributes:
        residual_gain: How much scaled error a unit of rounding in the residuals causes.
        coefficient_gain: The same, without the intercept.
    """

    error: Array
    x: Array
    scaled_error: Array
    scaled_x: Array
    scaled_coefficients: Array
    scaled_gradient: Array
    residual_gain: Array
    coefficient_gain: Array


class Criteria(NamedTuple):
    """What the tests need to know of a problem."""

    tol: Array
    column_squares: Array
    cone: RecessionCone

    @classmethod
    def of(cls, objective: Objective, tol: Array) -> "Criteria":
        return cls(tol, objective.column_squares(), RecessionCone.of(objective))

    def assess(
        self, line: Line, curvature: Array, error: Array, sensitivity: Sensitivity | None
    ) -> Assessment:
        """Judges the line's start from `error`, an estimate of x − x* up to sign."""
        objective, sums = line.objective, self._row_sums(line, curvature)
        newton_size = ops.divide(-line.slope, sums.second_derivative + line.penalty_curvature)
        sensitivity = sensitivity or self._diagonal_sensitivity(objective, sums)
        error = jnp.abs(error) + _hidden_error(sensitivity, sums, objective.rows.num_present)
        norms = self._norms(line, sums, error)
        # A long step to the line's minimum shows that the estimate falls short by as much.
        tol = self.tol / jnp.maximum(newton_size, 1)
        accurate = _is_within(tol, norms) | _is_rounding_error(objective, sums, norms)
        unbounded = nearly_unbounded = jnp.array(False)
        if (rays := sums.rays) and sums.lost_curvature is not None:
            accurate &= sums.lost_curvature <= objective.curvature_noise * sums.curvature
            unbounded = rays.x.recedes(objective.l2) | rays.step.recedes(objective.l2)
            nearly_unbounded = rays.near_step.recedes(objective.l2)
        ratio = jnp.max(_relative_error(norms) / tol)
        rounding = tuning.LEVEL_ROUNDINGS * ops.epsilon(ratio.dtype) * jnp.abs(line.point.value)
        is_level = (jnp.abs(line.slope * newton_size) <= rounding).any()
        return Assessment(accurate, ratio, newton_size, is_level, unbounded, nearly_unbounded)

    def relative_error(
        self, objective: Objective, mean_curvature: Array | float, error: Array, x: Array
    ) -> Array:
        """In whichever of the two norms it is larger, for a method that aims at `tol` itself."""
        units = objective.rows.penalized[:, None], self.scale(objective, mean_curvature)
        plain, scaled, plain_x, scaled_x = ops.norms(*(u * v for v in (error, x) for u in units))
        return jnp.maximum(plain / plain_x, scaled / scaled_x).max()

    def scale(self, objective: Objective, mean_curvature: Array | float) -> Array:
        """About the root of the Hessian's diagonal."""
        penalty = objective.l2 * objective.rows.penalized[:, None]
        return jnp.sqrt(self.column_squares[:, None] * mean_curvature + penalty)

    def _diagonal_sensitivity(self, objective: Objective, sums: _RowSums) -> Sensitivity:
        """For a method that has none of its own: as if the columns were orthogonal."""
        n, d = objective.rows.num_present, objective.rows.num_columns
        mean = ops.divide(sums.curvature, sums.weight)[None, :]
        # At most n of them can be.
        squares = self.column_squares[:, None] * mean * jnp.minimum(n / d, 1).astype(mean.dtype)
        scale = self.scale(objective, mean)
        moved = ops.divide(ops.divide(jnp.sqrt(squares), scale), scale)
        return Sensitivity(jnp.zeros_like(moved), ops.epsilon(moved.dtype) / 4 * moved)

    def _row_sums(self, line: Line, curvature: Array) -> _RowSums:
        longest = None if line.objective.loss.is_quadratic else longest_move(line)

        def terms(
            objective: Objective,
            cone: RecessionCone,
            margins: Array,
            along: Array,
            curvature: Array,
        ) -> _RowSums:
            slopes, weights = objective.slopes(margins), objective.weights[:, None]
            sizes = objective.rounded_sizes(margins)
            found = _RowSums(
                second_derivative=objective.second_derivatives(curvature, along),
                curvature=curvature[:, None],
                weight=weights,
                residual_squares=slopes * ops.divide(slopes, weights),
                margin_squares=curvature[:, None] * sizes * sizes,
            )
            if longest is None:
                return found
            return found._replace(
                lost_curvature=_lost_curvature(curvature, objective.curvature(margins + along)),
                rays=cone.rays(objective.rows, margins, along, longest),
            )

        by_margin = self.cone, line.point.margins, line.margin_direction, curvature
        return line.objective.rows.total(line.objective.local_sums(terms, *by_margin))

    def _norms(self, line: Line, sums: _RowSums, error: Array) -> _Norms:
        objective, x, gradient = line.objective, line.point.x, line.point.gradient
        penalized, squares = objective.rows.penalized[:, None], self.column_squares[:, None]
        scale = self.scale(objective, ops.divide(sums.curvature, sums.weight)[None, :])
        gain = ops.divide(jnp.sqrt(squares / objective.rows.num_columns), scale)
        vectors = _Norms(
            error=penalized * error,
            x=penalized * x,
            scaled_error=scale * error,
            scaled_x=scale * x,
            scaled_coefficients=scale * penalized * x,
            scaled_gradient=jnp.where(gradient == 0, 0, gradient / scale),
            residual_gain=gain,
            coefficient_gain=penalized * gain,
        )
        return ops.together(ops.norms, vectors)


def _hidden_error(gain: Sensitivity, sums: _RowSums, n: Array | int) -> Array:
    """Rounding can swallow a gradient or a residual whole, and then no step shows it."""
    residual = jnp.sqrt(ops.divide(sums.residual_squares * sums.weight / n, sums.curvature))
    margin = jnp.sqrt(sums.margin_squares / n)
    return (
        jnp.abs(gain.to_gradient) * residual[None, :] + jnp.abs(gain.to_margins) * margin[None, :]
    )


def _relative_error(norms: _Norms) -> Array:
    return jnp.fmin(jnp.maximum(norms.error / norms.x, norms.scaled_error / norms.scaled_x), 1)


def _is_within(tol: Array, norms: _Norms) -> Array:
    """The relative error is below `tol` in both norms."""
    return (norms.error <= tol * norms.x) & (norms.scaled_error <= tol * norms.scaled_x)


def _is_rounding_error(objective: Objective, sums: _RowSums, norms: _Norms) -> Array:
    """Where the minimiser is zero no relative error is small, but rounding level will do.

    So it will for a `tol` that is out of reach, unless a small column's coefficient is left loose.
    """
    size = norms.scaled_x + norms.residual_gain * jnp.sqrt(sums.residual_squares)
    # Constant targets are zero once centred, and leave no rounding to go by but their own.
    level = jnp.abs(jnp.ravel(objective.origin.level))
    size += ops.epsilon(size.dtype) * level * sums.curvature**0.5
    if objective.offsets is not None:  # They may fit the targets alone, and round x away.
        size += jnp.sqrt(sums.margin_squares + sums.curvature)
    noise = tuning.ERROR_ROUNDINGS * ops.epsilon(size.dtype) * size
    gradient_noise = tuning.GRADIENT_ROUNDINGS * objective.rows.num_columns**0.5 * noise
    is_stationary = norms.scaled_gradient <= gradient_noise
    doubt = noise + tuning.ZERO_ERRORS * norms.scaled_error
    is_zero = norms.scaled_coefficients <= doubt * _coefficients_share(norms)
    is_settled = (
        norms.error <= tuning.SETTLED_ERROR * tuning.TOLERANCE[size.dtype.itemsize] * norms.x
    )
    return (
        (norms.scaled_error <= noise) & is_stationary & jnp.isfinite(noise) & (is_zero | is_settled)
    )


def _coefficients_share(norms: _Norms) -> Array:
    """Of the rounding error. A strong regularizer damps theirs, and not the intercept's."""
    return jnp.where(norms.coefficient_gain > 0, norms.coefficient_gain / norms.residual_gain, 1)


def _lost_curvature(curvature: Array, ahead: Array) -> Array:
    """The curvature of rows where it fades along the step, which then understates the error."""
    return jnp.where(ahead < tuning.LASTING_CURVATURE * curvature, curvature, 0)[:, None]


class Trend(NamedTuple):
    """What the iterates so far say of the next.

    Attributes:
        accurate: For each target, whether the last iterate was.
        may_end: It was, or its error was falling fast enough for the next to be.
        was_near: At any step that was so, or the objective was level.
        nearly_unbounded: Any of them was.
    """

    accurate: Array
    error_ratio: Array
    may_end: Array
    was_near: Array
    nearly_unbounded: Array

    @classmethod
    def start(cls, x: Array) -> "Trend":
        no = jnp.array(False)
        return cls(jnp.zeros(x.shape[1], bool), jnp.zeros((), x.dtype), no, no, no)

    def confirms(self, latest: Assessment) -> Array:
        """Rounding can flatter one iterate, so it takes two accurate ones in a row, or one that
        is as far below `tol` as the steps before it predicted."""
        as_predicted = self.may_end & (latest.error_ratio <= tuning.DECISIVE_ERROR_RATIO)
        # An intercept's rounding can set the momentum, and carry the coefficients out of `tol`.
        slipped = (self.error_ratio <= 1) & (latest.error_ratio > 1)
        return (self.accurate.all() & ~slipped) | as_predicted

    def followed_by(self, latest: Assessment) -> "Trend":
        will_be_decisive = latest.error_ratio**2 < tuning.DECISIVE_ERROR_RATIO * self.error_ratio
        may_end = latest.accurate.all() | will_be_decisive
        return Trend(
            latest.accurate,
            latest.error_ratio,
            may_end,
            self.was_near | may_end | latest.is_level,
            self.nearly_unbounded | latest.nearly_unbounded,
        )
