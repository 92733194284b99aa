"""A whole ridge path from one decomposition, with each point checked against the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._solver import tuning
from jsketch._solver.paths import decompositions
from jsketch._solver.paths.held_out import HeldOut, margin_doubt
from jsketch._solver.stopping import Criteria
from jsketch.problems import Objective


class Decomposed(NamedTuple):
    """Each field leads with the values of l2. A point that is not accurate is a start, at most.

    Attributes:
        met_tol: The tightest `tol` that the coefficients would pass.
    """

    x: Array
    is_accurate: Array
    value: Array
    gradient_norm: Array
    met_tol: Array
    held_out: HeldOut | None


class _Point(NamedTuple):
    """
    Attributes:
        mixing: [k, m], which combines the targets, each over the length of its coefficients.
        mixed: The coefficients of those mixtures, about the origin.
        length: Of all the coefficients.
        least_scaled: Of any target's coefficients in the scaled norm, over their plain length.
    """

    x: Array
    value: Array
    mixing: Array
    mixed: Array
    length: Array
    least_scaled: Array
    held_out: HeldOut | None


class RidgePath:
    """A product with every target for each l2 would cost more than all the rest.

    So a few random mixtures of the targets are checked in their place.
    """

    def __init__(self, objective: Objective, criteria: Criteria, l2s: Array) -> None:
        self.objective, self.criteria, self.l2s = objective, criteria, l2s
        self.is_dual = decompositions.is_dual(objective.rows)
        self.basis: decompositions.Decomposition = (
            decompositions.Dual(objective)
            if self.is_dual
            else decompositions.Primal(objective, l2s)
        )
        self.gains, self.projected = self.basis.gains(l2s), self.basis.project(objective.targets)
        self.defects = self._defects()
        self.is_sound = ops.norm(self.defects) <= ops.epsilon(l2s.dtype) ** (1 / 3)

    def solve(self, leave_one_out: bool, keeps_residuals: bool) -> Decomposed:
        objective, basis = self.objective, self.basis
        lowest = jnp.argmin(jnp.where(self.is_sound, self.l2s, jnp.inf))
        low_l2, low_x = self.l2s[lowest], basis.lift(self.gains[:, lowest, None] * self.projected)
        low_value = objective.with_l2(low_l2).value(low_x, objective.rows.matvec(low_x)).sum()

        def at(entry: tuple[Array, Array, Array, Array | None]) -> _Point:
            l2, gains, defect, slack = entry
            coordinates = gains[:, None] * self.projected
            x, held_out = basis.lift(coordinates), None
            if slack is not None:
                missed = basis.residuals(l2, coordinates, x) / slack[:, None]
                held_out = self._held_out(missed, slack, defect)
                if keeps_residuals:  # The kernel knows nothing of rows with no weight.
                    plain = objective.targets - objective.rows.matvec(x)
                    missed = jnp.where(objective.rows.present[:, None], missed, plain)
                    held_out = held_out._replace(residuals=missed)
            # Exact for two minimisers, and unlike ½‖y‖² − ½yᵀAx it cancels nothing.
            value = low_value + (l2 - low_l2) / 2 * jnp.vdot(objective.from_center(x), low_x)
            found = objective.origin.from_centered(x)
            return _Point(
                jnp.where(jnp.isfinite(found), found, 0), value, *self._mixing(l2, x), held_out
            )

        slack = basis.slack(self.l2s).T if leave_one_out else None
        points = lax.map(at, (self.l2s, self.gains.T, ops.maxima(self.defects)[0], slack))
        errors, gradient_norms = self._probe(points)
        met_tol = errors / tuning.DECISIVE_ERROR_RATIO
        is_accurate = self.is_sound & (met_tol <= self.criteria.tol) & (self.l2s >= 0)
        if held_out := points.held_out:
            # Only the primal form takes its residuals from x.
            is_reliable = held_out.is_reliable & (is_accurate | self.is_dual)
            held_out, is_accurate = (
                held_out._replace(is_reliable=is_reliable),
                is_accurate & is_reliable,
            )
        return Decomposed(points.x, is_accurate, points.value, gradient_norms, met_tol, held_out)

    def _held_out(self, residuals: Array, slack: Array, defect: Array) -> HeldOut:
        objective, weights = self.objective, self.objective.weights[:, None]
        gain = jnp.ones_like(weights) if self.is_dual else ((1 - slack) / slack)[:, None]
        doubt = margin_doubt(residuals * gain, objective.targets, defect, gain)
        errors = weights * (jnp.abs(residuals) + doubt) * doubt
        if self.is_dual:
            # Rows add in quadrature, since a residual's slack shares any error that all rows do.
            # Two that are nearly the same, and so err alike, still count in full.
            share = ops.divide(ops.norm(errors), errors.sum(axis=0))
            errors *= jnp.minimum(2**0.5 * share, 1)[None, :]
        return HeldOut.of(objective, weights * residuals**2 / 2, errors, slack)

    def _residual(self, l2s: Array, coordinates: Array, x: Array, targets: Array | float) -> Array:
        """Of the normal equations, in the basis, but from the rows themselves."""
        fitted = self.basis.project(targets - self.objective.rows.matvec(x))
        return fitted - l2s[None, :] * self.basis.penalty(coordinates, x)

    def _defects(self) -> Array:
        """For each l2, the relative error of the diagonal Hessian, times a column of noise."""
        roots, noise = jnp.sqrt(self.gains), self.basis.noise()
        x = self.basis.lift(roots * noise)
        return roots * self._residual(self.l2s, roots * noise, x, 0.0) + noise

    def _mixing(self, l2: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        count, scale = x.shape[1], self.criteria.scale(self.objective.with_l2(l2), 1.0)
        lengths, scaled = ops.norms(self.objective.from_center(x), scale * x)
        mixing = jnp.eye(count, dtype=x.dtype)
        if count > tuning.MIXTURES:
            generic = ops.generic_vector(count * tuning.MIXTURES, x.dtype).reshape(count, -1)
            mixing = generic + jnp.sign(generic) / 2
        least = jnp.min(jnp.where(lengths == 0, jnp.inf, scaled / lengths))
        mixing = ops.divide(mixing, lengths[:, None])
        return mixing, x @ mixing, ops.norm(lengths), least

    def _probe(self, points: _Point) -> tuple[Array, Array]:
        """For each l2, a bound on the targets' relative errors, and about the gradient's norm."""
        objective, (count, k, m) = self.objective, points.mixing.shape
        mixing, l2s = points.mixing.swapaxes(0, 1).reshape(k, -1), jnp.repeat(self.l2s, m)
        gains, targets = jnp.repeat(self.gains, m, axis=1), objective.targets @ mixing
        coordinates = gains * (self.projected @ mixing)
        x = points.mixed.swapaxes(0, 1).reshape(-1, count * m)
        penalized = objective.rows.penalized[:, None]
        error = self.basis.lift(gains * self._residual(l2s, coordinates, x, targets))
        slopes = objective.weights[:, None] * (objective.rows.matvec(x) - targets)
        gradient = objective.rows.rmatvec(slopes) + l2s[None, :] * penalized * x
        plain, scaled, slope = (
            norms.reshape(count, m)
            for norms in ops.norms(
                penalized * error,
                self.criteria.scale(objective.with_l2(l2s[None, :]), 1.0) * error,
                objective.origin.gradient_from_centered(gradient),
            )
        )
        errors = jnp.maximum(plain.max(axis=1), scaled.max(axis=1) / points.least_scaled)
        return errors, points.length * jnp.sqrt(jnp.mean(slope**2, axis=1) / (k if k > m else 1))
