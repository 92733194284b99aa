"""Triangular factors of H = rowsᵀ rows + l2·P, where P leaves out the intercept.

A Cholesky factor of the Gram matrix is fast. Where H is too ill-conditioned for it, QR on the
rows resolves twice the digits and finds the directions that the rows lack altogether.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import graded, ops
from jsketch._linalg.matrices.rows import Rows
from jsketch._runtime import control

_POWER_ITERATIONS = 4
# How far above the rounding level a check must be before it counts as more than noise.
NOISE_MARGIN = 100
# Columns are dependent if changing their entries by this many roundings would make them so.
_DEPENDENT_ROUNDINGS = 2


class HessianFactor(NamedTuple):
    """upperᵀ upper = H + constraintsᵀ constraints.

    Attributes:
        constraints: Zero, unless the rows lack some directions. The minimiser then satisfies
            constraints (x − center) = 0, so this term makes the matrix invertible and changes
            neither the minimiser nor any leverage score.
        null_basis: N with NᵀPN = I, whose columns are those directions, or zero.
        resolved: Whether the factor is accurate along every direction.
    """

    upper: Array
    constraints: Array
    null_basis: Array
    resolved: Array


class Rank(NamedTuple):
    """The SVD of rows / unit, smallest first; `clear` if a wide gap sets `null` apart.

    Attributes:
        noise: How far rounding may have moved each entry of the null vectors.
    """

    unit: Array
    values: Array
    vectors: Array
    null: Array
    cutoff: Array | float
    clear: Array
    noise: Array

    @classmethod
    def of(cls, rows: Rows, root: Array, norms: Array) -> "Rank":
        """From a `triangular_root` of the rows, and the size that each column was rounded at."""
        unit = _units(norms)
        _, values, vectors = ops.svd(root / unit[None, :])
        epsilon, largest = ops.epsilon(rows.dtype), jnp.maximum(values[-1], 1)
        # Zeros add no rounding. In wide features, rows of zero weight have become such columns.
        n, d = rows.num_present, jnp.sum((norms > 0) & root.any(axis=0), dtype=rows.dtype)
        cutoff = epsilon * (4 + 2 * d**0.5 + n**0.25)
        null = values <= cutoff * largest
        clear = jnp.all(null | (values > epsilon**0.5 * largest))
        # The null values show how much the decomposition has changed the rows.
        change = 2 * epsilon * largest + 4 * jnp.max(jnp.where(null, values, 0))
        noise = change * ops.norm(ops.divide(vectors, ~null[None, :] * values[None, :]).T)
        return cls(unit, values, vectors, null, cutoff, clear, noise + 2 * epsilon)


def solve_in_range(upper: Array, null_basis: Array, penalized: Array, v: Array) -> Array:
    """H⁻¹v less its part along the null space, which the factor alone would leak into."""
    step = ops.cholesky_solve(upper, v - penalized[:, None] * null_part(null_basis, v))
    return step - null_part(null_basis, penalized[:, None] * step)


def _units(norms: Array) -> Array:
    return jnp.where(norms > 0, norms, jnp.where(norms.any(), norms.max(), 1))


def null_part(null_basis: Array, v: Array) -> Array:
    """N Nᵀv."""
    return null_basis @ (v.T @ null_basis).T


def smallest_eigenpair(
    upper: Array, solve: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The least eigenvalue of upperᵀ upper scaled to unit diagonal, by inverse iteration.

    Also returns a direction near its eigenvector. It is NaN or zero for a failed factorization.

    Args:
        solve: Stands for the inverse, to leave out some directions.
    """
    upper = lax.stop_gradient(upper)
    unit = jnp.sqrt(ops.sums(upper**2)[0])[:, None]
    inverse = solve or functools.partial(ops.cholesky_solve, upper)
    largest, vector = ops.power_iteration(
        lambda vector: unit * inverse(unit * vector), len(upper), upper.dtype, _POWER_ITERATIONS
    )
    return 1 / largest, vector / unit


def factor_by_qr(
    rows: Rows,
    l2: Array,
    penalized: Array,
    reference: Rows | None = None,
    margin: float = NOISE_MARGIN,
) -> HessianFactor:
    """Factors H however ill-conditioned it is.

    Args:
        penalized: The diagonal of P.
        reference: The same rows before curvature scaled them. A direction is treated as absent
            only if it is absent here too, and not merely flat at the current point.
        margin: How far above rounding level the least singular value must be to be `resolved`.
    """
    root, d = rows.triangular_root(), rows.num_columns
    norms = ops.norm(root)
    # A constant column is zero once centred. It is kept out of the decomposition, whose rounding
    # would reach the intercept multiplied by the constant.
    is_zero = (norms == 0) & (penalized > 0) & ((reference or rows).column_squares() == 0)
    root = ops.triangularize(jnp.concatenate([root, jnp.diag(is_zero * _units(norms))]))
    pins = is_zero[:, None] & ((d - jnp.cumsum(is_zero))[:, None] == jnp.arange(d)[None, :])

    rank = Rank.of(rows, root, norms)
    unit, null = rank.unit, rank.null & rank.clear
    missing = jnp.where(null[None, :] & ~is_zero[:, None], rank.vectors, 0)
    if reference is not None:
        missing *= _is_absent(reference, missing / unit[:, None], rank)
    if rows.dtype == jnp.float32:
        missing *= _is_rounding(rows, missing, rank)

    # In the rows' own units the penalty weighs coordinate j by 1/unit[j].
    least = jnp.min(jnp.where(penalized > 0, unit, jnp.inf))
    metric = penalized * least / unit
    # As a loop, this is compiled once.
    by_metric, by_square = lax.map(
        lambda scales: graded.orthonormalize(missing, scales, rank.noise),
        jnp.stack([metric, metric**2]),
    )
    null_basis, normals = (
        by_metric * (least / unit)[:, None] + pins,
        metric[:, None] ** 2 * by_square,
    )

    stacked = [root, normals.T * unit[None, :], jnp.diag(jnp.sqrt(l2) * penalized)]
    upper = ops.triangularize(jnp.concatenate(stacked))
    resolved = smallest_eigenpair(upper)[0] > (margin * rank.cutoff) ** 2
    resolved &= jnp.isfinite(null_basis).all()
    constraints = (normals + pins).T * unit[None, :]
    return HessianFactor(upper, constraints, jnp.where(resolved, null_basis, 0), resolved)


def _is_rounding(rows: Rows, directions: Array, rank: Rank) -> Array:
    """Whether the rows are as small along these unit-scaled directions as rounding would leave.

    In float32 the decomposition's own error is as large as real variation, such as an hour's
    timestamps have beside a constant column. Refining against the rows removes that error.
    """
    unit, vectors = rank.unit[:, None], rank.vectors
    direction = directions @ ops.generic_vector(len(directions), rows.dtype)
    residual = rows.rmatvec(rows.matvec(direction / unit)) / unit
    squares = jnp.where(rank.null, 0, rank.values**2)[:, None]
    direction -= vectors @ ops.divide(vectors.T @ residual, squares)
    (image,) = rows.total(ops.sums(rows.matvec(direction / unit)[:, 0] ** 2))
    return image <= (_DEPENDENT_ROUNDINGS * ops.epsilon(rows.dtype)) ** 2 * jnp.sum(direction**2)


def _is_absent(rows: Rows, directions: Array, rank: Rank) -> Array:
    unit = _units(jnp.sqrt(rows.column_squares()))[:, None]
    directions = ops.divide(directions, ops.norm(unit * directions)[None, :])
    image = rows.matvec(directions @ ops.generic_vector(len(directions), rows.dtype))
    return jnp.sqrt(rows.total(jnp.sum(image**2))) <= NOISE_MARGIN * rank.cutoff * rank.values[-1]


def factorize(rows: Rows, l2: Array, penalized: Array) -> HessianFactor:
    """Factors H by the cheapest method that keeps half the digits along every direction."""
    upper = ops.cholesky(rows.gram() + jnp.diag(l2 * penalized))
    accurate = smallest_eigenpair(upper)[0] > ops.epsilon(rows.dtype) ** 0.5
    zeros = jnp.zeros_like(upper)
    fast = HessianFactor(upper, zeros, zeros, accurate)
    return control.fallback(
        control.in_any_lane(~accurate),
        lambda: control.select(accurate, fast, factor_by_qr(rows, l2, penalized)),
        lambda: fast,
    )
