"""One worker whose sketch is a Bernoulli sample of the rows, or all of them.

Such a sketch is too tall to store. Its rows go straight into the Gram matrix, so the factor
cannot be refined against them; it is checked along its weakest direction instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg
from jsketch._matrix import Rows
from jsketch._spectrum import factor
from jsketch._workers.factor import Factor

# A Cholesky factor is trusted if its least eigenvalue stands this far above rounding error,
# and the rows themselves confirm this share of the curvature in that direction.
_TRUSTED_ROUNDINGS = 16
_CONFIRMED_SHARE = 0.25
_QR_PASSES = 3


class CheckedFactor(NamedTuple):
    """A factor, and what is known of its accuracy.

    Attributes:
        trusted: Whether it is accurate enough along every direction to measure an error.
        rounding_error: How far rounding in a gradient may move the minimiser, [d, 1], for
            residuals of size one.
        null_step: The part of a given vector that lies along directions that the rows lack.
        passes: Passes over the rows, besides the one that sums the sample's Gram matrix.
    """

    factor: Factor
    trusted: Array
    rounding_error: Array
    null_step: Array
    passes: Array


def by_cholesky(
    sample: Rows, whole: Rows, l2: Array, offset: Array, unit: Array | None
) -> CheckedFactor:
    """Factors the Hessian of `sample`, which estimates that of `whole`.

    Args:
        offset: The vector for `null_step`.
        unit: A typical magnitude for each column, to take the products in float32.
    """
    dtype = sample.dtype if unit is None else jnp.float32
    gram = sample.gram(unit, dtype, thinned=sample is not whole)
    upper = linalg.cholesky(gram + jnp.diag(l2 * whole.penalized))
    eigenvalue, weakest = factor.weakest_direction(upper)

    def is_confirmed() -> Array:
        (penalty,) = linalg.sums(l2 * whole.penalized * weakest[:, 0] ** 2)
        (data,) = whole.total(linalg.sums(whole.matvec(weakest)[:, 0] ** 2))
        return data + penalty >= _CONFIRMED_SHARE * eigenvalue

    # Rounding can pass for curvature in a direction that has none: ask the rows.
    # A sparse Gram matrix is summed entry by entry, and rounds more than the rest.
    is_doubtful = (eigenvalue < linalg.epsilon(dtype) ** 0.5) | whole.matrix.is_sparse
    trusted = control.cond(is_doubtful, is_confirmed, lambda: jnp.array(True))
    return CheckedFactor(
        Factor(upper, l2),
        trusted & (eigenvalue > _TRUSTED_ROUNDINGS * linalg.epsilon(dtype)),
        _rounding_error(eigenvalue, weakest),
        jnp.zeros_like(offset),
        is_doubtful.astype(whole.dtype),
    )


def by_qr(whole: Rows, reference: Rows, l2: Array, offset: Array) -> CheckedFactor:
    """Factors the Hessian however ill-conditioned it is; `reference` is as in `factor_by_qr`."""
    found = factor.factor_by_qr(whole, l2, whole.penalized, reference)
    return CheckedFactor(
        Factor(found.upper, l2),
        found.resolved,
        _rounding_error(*factor.weakest_direction(found.upper)),
        found.projector @ offset,
        jnp.full((), _QR_PASSES, whole.dtype),
    )


def _rounding_error(eigenvalue: Array, weakest: Array) -> Array:
    epsilon = linalg.epsilon(weakest.dtype)
    return jnp.where(eigenvalue < epsilon**0.5, weakest * (epsilon / 4 / eigenvalue), 0)
