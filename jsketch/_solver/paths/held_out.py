"""Each row's loss had it been left out, by one Newton step from the fit to them all.

With the unit leverage q = aᵀH⁻¹a, a row of slope s and curvature c moves its margin by
sq / (1 − cq) (Rahnama Rad and Maleki, 2020). For least squares that is exact.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import (
    Rows,
    factor,
    fold_chosen,
    is_wide,
    leverage,
    ops,
    row_space,
    rows_per_block,
)
from jsketch._runtime import Memo, control, device, once
from jsketch._solver import tuning
from jsketch._solver.costs import factor_cost
from jsketch._solver.preconditioners.narrowed import NARROW, can_narrow, narrowed
from jsketch.problems import Objective


class HeldOut(NamedTuple):
    """
    Attributes:
        losses: The weighted mean for each target.
        errors: A bound on what rounding did to each.
        is_reliable: Those are negligible.
        residuals: Each row's targets less its held-out margins, if they are kept.
    """

    losses: Array
    errors: Array
    is_reliable: Array
    residuals: Array | None = None

    @classmethod
    def of(cls, objective: Objective, losses: Array, errors: Array, slack: Array) -> Self:
        """From each row's weighted losses [n, k], and a bound on what rounding did to them."""
        rows = objective.rows
        errors = jnp.where(slack[:, None] > 0, errors, jnp.inf)
        terms = losses, jnp.abs(losses), errors, objective.weights[:, None]
        present = [jnp.where(rows.present[:, None], term, 0).sum(axis=0) for term in terms]
        total, size, error, weight = rows.total(present)
        # An approximation needs no more digits than float32 has.
        tolerance = ops.epsilon(rows.dtype if objective.loss.is_quadratic else NARROW) ** (1 / 3)
        is_reliable = jnp.all((error <= tolerance * size) & jnp.isfinite(size))
        return cls(total / weight, error / weight, is_reliable)


def margin_doubt(moves: Array, margins: Array, defect: Array, magnification: Array) -> Array:
    """Of held-out margins, from the Hessian's relative error and their own rounding, magnified."""
    epsilon = ops.epsilon(margins.dtype)
    rounding = epsilon * jnp.abs(margins) * jnp.maximum(magnification - 1, 0)
    return (defect + epsilon) * jnp.abs(moves) + rounding


class Leverages:
    """Factors the Hessian at each point. What it keeps in the `memo` serves every l2."""

    def __init__(self, objective: Objective, memo: Memo) -> None:
        rows, self.objective, self.reduced = objective.rows, objective, objective
        self.space = once(memo, "row space", lambda: row_space(rows)) if is_wide(rows) else None
        self.narrow, seconds = None, device.seconds(factor_cost(rows))
        if self.space:
            self.reduced = dataclasses.replace(objective, rows=self.space.rows)
        elif not objective.loss.is_quadratic and seconds > tuning.CHEAP_FACTOR_SECONDS:
            self.narrow = narrowed(objective, memo).rows if can_narrow(rows) else None

    def held_out(self, x: Array) -> HeldOut:
        objective, rows, l2 = self.objective, self.reduced.rows, self.objective.l2
        margins = objective.rows.matvec(x)
        curvature, gradient = objective.curvature(margins), objective.gradient(x, margins)
        is_resolved = jnp.array(True)
        if self.space:
            gradient = self.space.basis.restrict(objective.rows.matrix, gradient)
            is_resolved = self.space.resolves(l2 / curvature.max())

        def exactly() -> HeldOut:
            found = factor.factorize(rows.weighted(curvature), l2, rows.penalized)
            transform = ops.invert_upper(found.upper)
            unit = leverage.squares_after_upper(rows, transform)
            held = self._stepped(margins, gradient, unit, transform, found.constraints)
            lost = held._replace(errors=held.errors + jnp.inf, is_reliable=jnp.array(False))
            return control.select(found.resolved & is_resolved, held, lost)

        if self.narrow is None:
            return exactly()
        gram = self.narrow.weighted(curvature.astype(NARROW)).gram().astype(rows.dtype)
        upper = ops.cholesky(gram + jnp.diag(l2 * rows.penalized))
        transform = ops.invert_upper(upper).astype(NARROW)
        unit = leverage.squares_after_upper(self.narrow, transform)
        wide = unit.astype(rows.dtype), transform.astype(rows.dtype)
        rough = self._stepped(margins, gradient, *wide, jnp.zeros_like(upper[:1]))
        return control.fallback(~rough.is_reliable, exactly, lambda: rough)

    def _stepped(
        self, margins: Array, gradient: Array, unit: Array, transform: Array, constraints: Array
    ) -> HeldOut:
        """`transform` T has Tᵀ(H + constraintsᵀ constraints) T = I, as nearly as a probe shows."""
        objective, rows = self.objective, self.reduced.rows
        curvature = objective.curvature(margins)
        noise = ops.generic_vector(len(gradient), rows.dtype)
        probe = transform @ noise
        image = self.reduced.hessian_product(curvature, probe)
        defect = ops.norm(transform.T @ (image + constraints.T @ (constraints @ probe)) - noise)
        # What x still lacks would be magnified too, so the step includes it.
        step = transform.T @ gradient
        pull = objective.slopes(margins) * unit[:, None] - rows.matvec(transform @ step)
        slack = 1 - curvature * unit
        gain = ((1 - slack) / slack)[:, None]
        doubt = margin_doubt(pull / slack[:, None] / slack[:, None], margins, defect, gain)
        if objective.loss.is_quadratic and not rows.split:
            epsilon, weighted = ops.epsilon(rows.dtype), rows.weighted(curvature)
            has_cancelled = slack < jnp.minimum(0.5, (defect + epsilon) / epsilon**0.5)
            slack = _slack_by_squares(weighted, objective.l2, transform, has_cancelled, slack)
            # There the defect counts at second order, beside the rounding of a product.
            rounding = epsilon * ops.norm(jnp.sqrt(weighted.column_squares())[:, None] * probe)
            scale, root = weighted.scale[:, None], jnp.sqrt(slack)[:, None]
            missed, fitted = ops.norms(scale * (objective.targets - margins), scale * margins)
            lost = rounding * (missed[None] + root * fitted[None]) + defect * ops.norm(step)[None]
            share = defect + (defect / root) ** 2 + rounding / root
            smaller = (share * jnp.abs(pull) + lost / scale) / slack[:, None]
            doubt = jnp.where(has_cancelled[:, None], smaller, doubt)
        move = pull / slack[:, None]
        errors = (jnp.abs(objective.slopes(margins + move)) + curvature[:, None] * doubt) * doubt
        found = HeldOut.of(objective, objective.losses(margins + move), errors, slack)
        return found._replace(residuals=objective.targets - margins - move)


def _slack_by_squares(
    rows: Rows, l2: Array, transform: Array, chosen: Array, slack: Array
) -> Array:
    """1 − aᵢᵀH⁻¹aᵢ for the chosen rows, as the minimum of ‖Az − eᵢ‖² + l2‖z‖², at z = H⁻¹aᵢ.

    That keeps its digits where a leverage is near one, but takes a product with A for each row.
    """
    n = len(slack)

    def fill(indices: Array, in_range: Array, slack: Array) -> Array:
        z = transform @ (rows.take(indices) @ transform).T
        missed = rows.matvec(z) - (jnp.arange(n)[:, None] == indices[None, :]).astype(z.dtype)
        found = jnp.sum(missed**2, axis=0) + l2 * (rows.penalized @ z**2)
        return slack.at[jnp.where(in_range, indices, n)].set(found, mode="drop")

    return fold_chosen(chosen, min(rows_per_block(n), rows.num_columns), fill, slack)
