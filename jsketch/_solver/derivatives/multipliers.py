"""The rows' slopes s at the minimiser, and their multipliers −s / l2, to full relative accuracy.

A derivative in the features or the weights is proportional to them. Near an exact fit the slopes
are far smaller than the rounding of the margins that they are computed from.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch._solver.derivatives import noise
from jsketch._solver.derivatives.hessian import Hessian


class Multipliers(NamedTuple):
    """Along the null space N, a change dA moves x by N Nᵀ dAᵀ (multipliers − residuals / l2).

    Attributes:
        correction: What the loss's slope lacks, for a unit of weight.
        multipliers: α with Aᵀα = x, if the rows are independent.
        residuals: The slopes, if they are not.
        opens: Rows of zero weight that would take a direction out of the null space.
    """

    correction: Array
    multipliers: Array
    residuals: Array
    opens: Array


class Flags(NamedTuple):
    """Of the term N Nᵀ(…) / l2.

    Attributes:
        has_residuals: `residuals` count in it.
        is_undefined: It does not exist, or rounding decides it.
        dominates: It is so large that its rounding alone would swamp the other terms.
    """

    has_residuals: Array
    is_undefined: Array
    dominates: Array


def none(hessian: Hessian) -> tuple[Multipliers, Flags]:
    zeros, no = jnp.zeros_like(hessian.objective.targets), jnp.array(False)
    return Multipliers(zeros, zeros, zeros, zeros[:, :1] > 0), Flags(no, no, no)


def find(hessian: Hessian, x: Array) -> tuple[Multipliers, Flags]:
    objective = hessian.objective
    margins = objective.rows.matvec(x)
    slopes = objective.slopes(margins)
    squares = ops.sums(slopes**2, (hessian.curvature[:, None] * margins) ** 2)
    slope_squares, fit_squares = objective.rows.total(squares)
    is_close = jnp.any(slope_squares < tuning.CLOSE_FIT**2 * fit_squares)
    return control.cond(
        hessian.inverse.null.exists | is_close,
        lambda: _refined(hessian, x, margins, slopes),
        lambda: none(hessian),
    )


def _refined(
    hessian: Hessian, x: Array, margins: Array, slopes: Array
) -> tuple[Multipliers, Flags]:
    objective, curvature, tol = hessian.objective, hessian.curvature[:, None], hessian.tol
    rows, l2, null = objective.rows, objective.l2, hessian.inverse.null
    offset, epsilon = objective.from_center(x), ops.epsilon(rows.dtype)
    rounding = curvature * noise.of_margins(margins, x, rows)

    # A Newton step takes out of the slopes their error, and shows what it leaves of such noise.
    by_row = jnp.hstack([slopes, rounding, jnp.zeros_like(slopes)])
    free = jnp.hstack([l2 * offset, jnp.zeros_like(x), -offset])
    tight = hessian._replace(tol=jnp.maximum(tol * tuning.SLOPE_TOLERANCE_SHARE, epsilon))
    solved = tight.solve(by_row, free, is_correction=True)
    refined, left, in_range = jnp.split(by_row - curvature * solved.margins, 3, axis=1)

    terms = refined, left, refined - slopes, in_range
    sums = rows.total(ops.sums(*(term**2 for term in terms)))
    size, uncertainty, change, range_size = map(jnp.sqrt, sums)

    # `in_range` is α less a share of l2 / σ², for the rows' singular values σ. It serves where
    # that is slight, and the slopes are too small even for the step to resolve.
    shortfall = l2 * rows.penalized[:, None] * jnp.split(solved.value, 3, axis=1)[2]
    is_slight = ops.norm(shortfall) <= tight.tol * ops.norm(offset)
    is_unresolved = (change > size) | (l2 == 0)
    uses_range = (null.rows_are_independent & is_slight & is_unresolved)[None, :]
    multipliers = jnp.where(uses_range, in_range, ops.divide(-refined, l2))
    refined = jnp.where(uses_range, -l2 * in_range, refined)

    is_noisy = uncertainty + tight.tol * change > tuning.DERIVATIVE_SLACK / 3 * tol * size
    is_noisy = jnp.any(is_noisy & ~uses_range[0])
    is_undefined = null.exists & (is_noisy | ((l2 == 0) & ~null.rows_are_independent))
    has_residuals = is_undefined | (null.is_apart & ~null.rows_are_independent)
    opens = null.is_apart & _opening_rows(hessian)
    dominates = jnp.any(epsilon * size > tol * l2 * range_size) | rows.any(opens)[0]
    per_row = Multipliers(
        ops.divide(refined - slopes, objective.weights[:, None]),
        jnp.where(null.is_apart & null.rows_are_independent, multipliers, 0),
        jnp.where(is_undefined, noise.generic(rows.numbers(), 1, rows.dtype), refined),
        opens,
    )
    return per_row, Flags(has_residuals, is_undefined, dominates)


def _opening_rows(hessian: Hessian) -> Array:
    rows = hessian.objective.rows
    sides = noise.generic(jnp.arange(rows.num_columns), 3, rows.dtype)
    unit = jnp.sqrt(rows.column_squares())[:, None]
    moves = hessian.inverse.null_part(rows, ops.divide(sides, unit))
    rounding = ops.epsilon(rows.dtype) * rows.row_squares(jnp.sum(moves**2, axis=1))
    return (~rows.present & (jnp.sum(rows.matvec(moves) ** 2, axis=1) > rounding))[:, None]
