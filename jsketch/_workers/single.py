"""One worker whose sketch is a Bernoulli sample of the rows, or all of them.

Such a sketch is too tall to store. Its rows go straight into the Gram matrix, so the factor
cannot be refined against them; it is checked along its weakest direction instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Rows, factor, ops
from jsketch._runtime import control
from jsketch._workers.factor import Factor

# A Cholesky factor is trusted if its least eigenvalue stands this far above rounding error,
# and the rows themselves confirm this share of the curvature in that direction.
_TRUSTED_ROUNDINGS = 16
_CONFIRMED_SHARE = 0.25
_QR_PASSES = 3
# A factor with one sure digit along every direction can measure an error.
_QR_MARGIN = 4


class Sensitivity(NamedTuple):
    """How far rounding may move the minimiser, each [d, 1].

    Attributes:
        to_gradient: Through the sum over the rows, for residuals of size one.
        to_margins: Through the margins, if those times the root of the curvature are of size one.
    """

    to_gradient: Array
    to_margins: Array

    @classmethod
    def none(cls, d: int, dtype: np.dtype) -> "Sensitivity":
        return cls(jnp.zeros((d, 1), dtype), jnp.zeros((d, 1), dtype))


class CheckedFactor(NamedTuple):
    """A factor, and what is known of its accuracy.

    Attributes:
        trusted: Whether it is accurate enough along every direction to measure an error.
        null_basis: As in `HessianFactor`, or None if the method finds none.
        passes: Passes over the rows, besides the one that sums the sample's Gram matrix.
        gram: That matrix, if the method forms one.
    """

    factor: Factor
    trusted: Array
    sensitivity: Sensitivity
    null_basis: Array | None
    passes: Array
    gram: Array | None = None


def by_cholesky(sample: Rows, whole: Rows, l2: Array, unit: Array | None) -> CheckedFactor:
    """Factors the Hessian of `sample`, which estimates that of `whole`.

    Args:
        unit: A typical magnitude for each column, to multiply in a type of half the width.
            Rounding the rows to float16 moves a small eigenvalue by the square of its error, and
            so no further than the sums in float32 do.
    """
    dtype = sample.dtype if unit is None else np.dtype(f"f{sample.dtype.itemsize // 2}")
    gram = sample.gram(unit, dtype, thinned=sample is not whole)
    return from_gram(gram, whole, l2, ops.epsilon(jnp.promote_types(dtype, np.float32)))


def from_gram(gram: Array, whole: Rows, l2: Array, epsilon: Array | float) -> CheckedFactor:
    """`epsilon` is that of the products in the Gram matrix."""
    upper = ops.cholesky(gram + jnp.diag(l2 * whole.penalized))
    eigenvalue, weakest = factor.smallest_eigenpair(upper)

    def is_confirmed() -> Array:
        (penalty,) = ops.sums(l2 * whole.penalized * weakest[:, 0] ** 2)
        (data,) = whole.total(ops.sums(whole.matvec(weakest)[:, 0] ** 2))
        return data + penalty >= _CONFIRMED_SHARE * eigenvalue

    # Rounding can pass for curvature in a direction that has none: ask the rows.
    # A sparse Gram matrix is summed entry by entry, and rounds more than the rest.
    is_doubtful = (eigenvalue < epsilon**0.5) | whole.matrix.is_sparse
    trusted = control.only_if(is_doubtful, is_confirmed, jnp.array(True))
    return CheckedFactor(
        Factor(upper, l2),
        trusted & (eigenvalue > _TRUSTED_ROUNDINGS * epsilon),
        _sensitivity(upper, Factor(upper, l2).solve, l2 * whole.penalized, eigenvalue, weakest),
        None,
        is_doubtful.astype(whole.dtype),
        gram,
    )


def by_qr(whole: Rows, reference: Rows, l2: Array) -> CheckedFactor:
    """Factors the Hessian however ill-conditioned it is; `reference` is as in `factor_by_qr`."""
    found = factor.factor_by_qr(whole, l2, whole.penalized, reference, _QR_MARGIN)
    solve = functools.partial(factor.solve_in_range, found.upper, found.null_basis, whole.penalized)
    eigenvalue, weakest = factor.smallest_eigenpair(found.upper, solve)
    return CheckedFactor(
        Factor(found.upper, l2),
        found.resolved,
        _sensitivity(found.upper, solve, l2 * whole.penalized, eigenvalue, weakest),
        found.null_basis,
        jnp.full((), _QR_PASSES, whole.dtype),
    )


def _sensitivity(
    upper: Array, solve: Callable[[Array], Array], penalty: Array, eigenvalue: Array, weakest: Array
) -> Sensitivity:
    epsilon = ops.epsilon(weakest.dtype)
    # Noise with the Hessian as its covariance, less what is the regularizer's.
    moved = solve((jnp.sign(ops.generic_vector(len(upper), upper.dtype)).T @ upper).T)
    moved -= solve(penalty[:, None] * moved)
    return Sensitivity(
        jnp.where(eigenvalue < epsilon**0.5, weakest * (epsilon / 4 / eigenvalue), 0),
        epsilon / 4 * moved,
    )
