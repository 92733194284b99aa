"""The rows' slopes s at the minimiser, and their multipliers −s / l2, to full relative accuracy.

A derivative in the features or the weights is proportional to them. Near an exact fit the slopes
are far smaller than the rounding of the margins that they are computed from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, linalg
from jsketch._matrix import Rows
from jsketch._solver import tuning
from jsketch._solver.derivatives.hessian import Hessian
from jsketch.sketches import hashed_uniform


class PerRow(NamedTuple):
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


def none(hessian: Hessian) -> tuple[PerRow, Flags]:
    zeros, no = jnp.zeros_like(hessian.objective.targets), jnp.array(False)
    return PerRow(zeros, zeros, zeros, zeros[:, :1] > 0), Flags(no, no, no)


def find(hessian: Hessian, x: Array) -> tuple[PerRow, Flags]:
    objective = hessian.objective
    margins = objective.rows.matvec(x)
    slopes = objective.slopes(margins)
    squares = linalg.sums(slopes**2, (hessian.curvature[:, None] * margins) ** 2)
    slope_squares, fit_squares = objective.rows.total(squares)
    is_close = jnp.any(slope_squares < tuning.CLOSE_FIT**2 * fit_squares)
    return control.cond(
        hessian.inverse.null.exists | is_close,
        lambda: _refined(hessian, x, margins, slopes),
        lambda: none(hessian),
    )


def _refined(hessian: Hessian, x: Array, margins: Array, slopes: Array) -> tuple[PerRow, Flags]:
    objective, curvature, tol = hessian.objective, hessian.curvature[:, None], hessian.tol
    rows, l2, null = objective.rows, objective.l2, hessian.inverse.null
    offset, epsilon = objective.offset(x), linalg.epsilon(rows.dtype)
    noise = curvature * _rounding_of(margins, x, rows)

    # A Newton step takes out of the slopes their error, and shows what it leaves of such noise.
    by_row = jnp.hstack([slopes, noise, jnp.zeros_like(slopes)])
    free = jnp.hstack([l2 * offset, jnp.zeros_like(x), -offset])
    tight = hessian._replace(tol=jnp.maximum(tol * tuning.SLOPE_TOLERANCE_SHARE, epsilon))
    solved = tight.solve(by_row, free, is_correction=True)
    refined, left, in_range = jnp.split(by_row - curvature * solved.margins, 3, axis=1)

    terms = refined, left, refined - slopes, in_range
    sums = rows.total(linalg.sums(*(term**2 for term in terms)))
    size, uncertainty, change, range_size = map(jnp.sqrt, sums)

    # `in_range` is α less a share of l2 / σ², for the rows' singular values σ. It serves where
    # that is slight, and the slopes are too small even for the step to resolve.
    shortfall = l2 * rows.penalized[:, None] * jnp.split(solved.value, 3, axis=1)[2]
    is_slight = linalg.norm(shortfall) <= tight.tol * linalg.norm(offset)
    is_unresolved = (change > size) | (l2 == 0)
    uses_range = (null.rows_are_independent & is_slight & is_unresolved)[None, :]
    multipliers = jnp.where(uses_range, in_range, linalg.divide(-refined, l2))
    refined = jnp.where(uses_range, -l2 * in_range, refined)

    is_noisy = uncertainty + tight.tol * change > tuning.DERIVATIVE_SLACK / 3 * tol * size
    is_noisy = jnp.any(is_noisy & ~uses_range[0])
    is_undefined = null.exists & (is_noisy | ((l2 == 0) & ~null.rows_are_independent))
    has_residuals = is_undefined | (null.is_apart & ~null.rows_are_independent)
    opens = null.is_apart & _opening_rows(hessian)
    dominates = jnp.any(epsilon * size > tol * l2 * range_size) | rows.any(opens)[0]
    per_row = PerRow(
        linalg.divide(refined - slopes, objective.weights[:, None]),
        jnp.where(null.is_apart & null.rows_are_independent, multipliers, 0),
        jnp.where(is_undefined, generic(rows.numbers(), 1, rows.dtype), refined),
        opens,
    )
    return per_row, Flags(has_residuals, is_undefined, dominates)


def along_null(
    hessian: Hessian, flags: Flags, plain: Array, divided: Array, opens: Array | None
) -> list[Array]:
    """N Nᵀ plain, and N Nᵀ divided / l2 or NaN.

    Args:
        opens: Rows that the second is still to be multiplied by.
    """
    rows, l2, inverse = hessian.objective.rows, hessian.objective.l2, hessian.inverse
    epsilon = linalg.epsilon(rows.dtype)
    # The rounding of `divided` is projected with it, to see how much of the result is that.
    noise = epsilon * divided * generic(jnp.arange(len(divided)), 1, rows.dtype)
    parts = inverse.null_part(rows, jnp.hstack([plain, divided, noise]))
    first, second, noise = jnp.split(jnp.where(inverse.null.is_apart, parts, 0), 3, axis=1)
    size, surviving, uncertainty = linalg.norms(divided, second, 4 * noise)
    is_lost = flags.dominates & (uncertainty > hessian.tol * surviving)
    if opens is not None:
        terms = (
            rows.row_squares(jnp.sum(second**2, axis=1)),
            jnp.sum(rows.matvec(second) ** 2, axis=1),
        )
        summed, left = rows.total(linalg.sums(*(jnp.where(opens[:, 0], part, 0) for part in terms)))
        is_lost |= epsilon**2 * summed > (tuning.DERIVATIVE_SLACK * hessian.tol) ** 2 * left
    fails = (flags.is_undefined | (l2 == 0) | is_lost) & (size != 0)
    return [first, jnp.where(fails[None, :], jnp.nan, linalg.divide(second, l2))]


def hides_l2(hessian: Hessian, x: Array) -> Array:
    """Whether rounding decides H⁻¹x, which the least determined part of x leads."""
    objective, inverse, rows = hessian.objective, hessian.inverse, hessian.objective.rows
    margins = rows.matvec(x)
    summed = lax.map(lambda s: rows.weighted(s**2).column_squares(), objective.slopes(margins).T).T
    signs = generic(jnp.arange(len(x)), 1, x.dtype)
    noise = rows.rmatvec(hessian.curvature[:, None] * _rounding_of(margins, x, rows))
    noise += linalg.epsilon(x.dtype) * signs * jnp.sqrt(summed)
    error = rows.penalized[:, None] * inverse.error(noise, inverse.apply(objective, noise))
    sides = jnp.hstack([error, objective.offset(x)])
    doubt, size = jnp.split(linalg.norm(inverse.error(sides, inverse.apply(objective, sides))), 2)
    return jnp.any(doubt > tuning.DERIVATIVE_SLACK * hessian.tol * size)


def _rounding_of(margins: Array, x: Array, rows: Rows) -> Array:
    """Noise like the margins' rounding. As that is, it is the same for a row and its repeat."""
    size = jnp.sqrt(lax.map(rows.row_squares, x.T**2)).T
    last_bits = lax.bitcast_convert_type(margins, jnp.uint8)[..., 0].astype(x.dtype)
    return linalg.epsilon(x.dtype) * size * jnp.sin(1 + last_bits)


def _opening_rows(hessian: Hessian) -> Array:
    rows = hessian.objective.rows
    sides = generic(jnp.arange(rows.num_columns), 3, rows.dtype)
    unit = jnp.sqrt(rows.column_squares())[:, None]
    moves = hessian.inverse.null_part(rows, linalg.divide(sides, unit))
    noise = linalg.epsilon(rows.dtype) * rows.row_squares(jnp.sum(moves**2, axis=1))
    return (~rows.present & (jnp.sum(rows.matvec(moves) ** 2, axis=1) > noise))[:, None]


def generic(numbers: Array, width: int, dtype: jnp.dtype) -> Array:
    """Columns with no structure that data would share."""
    counters = width * numbers[:, None] + jnp.arange(width)[None, :]
    return hashed_uniform(jax.random.key(0), jnp.int32(0), counters, dtype) - 0.5
