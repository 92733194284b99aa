"""Triangular factors of H = rowsᵀ rows + l2·P, where P leaves out the intercept.

A Cholesky factor of the Gram matrix is fast. Where H is too ill-conditioned for it, QR on the
rows resolves twice the digits and finds the directions that the rows lack altogether.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, linalg
from jsketch._matrix import Rows

_POWER_ITERATIONS = 4
# How far above the rounding level a check must be before it counts as more than noise.
NOISE_MARGIN = 100


class HessianFactor(NamedTuple):
    """upperᵀ upper = H + constraintsᵀ constraints.

    Attributes:
        constraints: Zero, unless the rows lack some directions. The minimiser then satisfies
            constraints (x − center) = 0, so this term makes the matrix invertible and changes
            neither the minimiser nor any leverage score.
        projector: Takes out of x − center the part along those directions.
        resolved: Whether the factor is accurate along every direction.
    """

    upper: Array
    constraints: Array
    projector: Array
    resolved: Array


class Rank(NamedTuple):
    """The SVD of rows / unit, smallest first; `clear` if a wide gap sets `null` apart."""

    root: Array
    unit: Array
    values: Array
    vectors: Array
    null: Array
    cutoff: float
    clear: Array


def weakest_direction(upper: Array) -> tuple[Array, Array]:
    """The least eigenvalue of upperᵀ upper scaled to unit diagonal, by inverse iteration.

    Also returns a direction near its eigenvector. It is NaN or zero for a failed factorization.
    """
    upper = lax.stop_gradient(upper)
    unit = jnp.sqrt(linalg.sums(upper**2)[0])[:, None]

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        eigenvalue, vector = carry
        image = unit * linalg.cholesky_solve(upper, unit * eigenvalue * vector)
        return lax.rsqrt(linalg.sums(image[:, 0] ** 2)[0]), image

    start = (jnp.ones((), upper.dtype), linalg.generic_vector(len(upper), upper.dtype))
    eigenvalue, vector = control.fori_loop(_POWER_ITERATIONS, iterate, start)
    return eigenvalue, eigenvalue * vector / unit


def accurate_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor, and whether it keeps at least half the digits along every direction."""
    upper = linalg.cholesky(matrix)
    return upper, weakest_direction(upper)[0] > linalg.epsilon(matrix.dtype) ** 0.5


def reveal_rank(rows: Rows) -> Rank:
    root = rows.triangular_root()
    norms = linalg.norm(root)
    unit = jnp.where(norms > 0, norms, jnp.where(norms.any(), norms.max(), 1))
    _, values, vectors = linalg.svd(root / unit[None, :])
    epsilon = linalg.epsilon(rows.dtype)
    cutoff = epsilon * (4 + 2 * rows.num_columns**0.5 + rows.num_rows**0.25)
    null = values <= cutoff * values[-1]
    clear = jnp.all(null | (values > epsilon**0.5 * values[-1]))
    return Rank(root, unit, values, vectors, null, cutoff, clear)


def factor_by_qr(
    rows: Rows, l2: Array, penalized: Array, reference: Rows | None = None
) -> HessianFactor:
    """Factors H however ill-conditioned it is.

    Args:
        penalized: The diagonal of P.
        reference: The same rows before curvature scaled them. A direction is treated as absent
            only if it is absent here too, and not merely flat at the current point.
    """
    rank = reveal_rank(rows)
    unit, null = rank.unit, rank.null & rank.clear
    # Rounding errors here would be amplified by the ratio of column scales.
    missing = jnp.where(jnp.abs(rank.vectors) > NOISE_MARGIN * rank.cutoff, rank.vectors, 0)
    if reference is not None:
        null &= _is_absent(reference, jnp.where(null[None, :], missing, 0) / unit[:, None], rank)
    missing = jnp.where(null[None, :], missing, 0)

    metric = penalized * (unit.min() / unit) ** 2
    normals = jnp.where(null[:, None], linalg.orthonormalize(metric[:, None] * missing).T, 0)
    overlap = normals @ missing + jnp.diag((~null).astype(rows.dtype))
    projector = missing @ linalg.solve(overlap, normals) * (unit[None, :] / unit[:, None])
    constraints = normals * unit[None, :]

    stacked = jnp.concatenate([rank.root, constraints, jnp.diag(jnp.sqrt(l2) * penalized)])
    upper = linalg.triangularize(stacked)
    resolved = weakest_direction(upper)[0] > (NOISE_MARGIN * rank.cutoff) ** 2
    return HessianFactor(upper, constraints, projector, resolved & jnp.isfinite(projector).all())


def _is_absent(rows: Rows, directions: Array, rank: Rank) -> Array:
    unit = jnp.sqrt(rows.column_squares())[:, None]
    directions = linalg.divide(directions, linalg.norm(unit * directions)[None, :])
    image = rows.matvec(directions @ linalg.generic_vector(len(directions), rows.dtype))
    return jnp.sqrt(rows.total(jnp.sum(image**2))) <= NOISE_MARGIN * rank.cutoff * rank.values[-1]


def factorize(rows: Rows, l2: Array, penalized: Array) -> HessianFactor:
    """Factors H by the cheapest method that is accurate."""
    upper, accurate = accurate_cholesky(rows.gram() + jnp.diag(l2 * penalized))
    zeros = jnp.zeros_like(upper)
    fast = HessianFactor(upper, zeros, zeros, accurate)
    return control.cond(
        control.in_any_lane(~accurate),
        lambda: control.select(accurate, fast, factor_by_qr(rows, l2, penalized)),
        lambda: fast,
    )
