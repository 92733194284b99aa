"""One basis in which G + λP is diagonal for every λ, where P leaves out the intercept.

G's own eigenvectors would lose a small column beside a large one. A Cholesky factor does not, so
this decomposes P in the metric of G + λ₀P. The error at λ is then ε·max(λ/λ₀, λ₀/λ) at most, on
top of the factor's own.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops


class Pencil(NamedTuple):
    """Vᵀ(G + λ₀P)V = I and VᵀPV = diag(`penalties`). It is NaN unless G + λ₀P is definite."""

    vectors: Array
    penalties: Array
    reference_l2: Array

    @classmethod
    def of(cls, gram: Array, penalized: Array, reference_l2: Array) -> Self:
        inverse = ops.invert_upper(ops.cholesky(gram + jnp.diag(reference_l2 * penalized)))
        penalty = inverse.T @ (penalized[:, None] * inverse)
        is_definite = jnp.isfinite(penalty).all()
        values, rotation = ops.eigh(jnp.where(is_definite, penalty, 0))
        return cls(inverse @ rotation, jnp.maximum(values, 0), reference_l2)

    def gains(self, l2s: Array) -> Array:
        """(G + λP)⁻¹ = V diag(gains) Vᵀ, with a column for each λ."""
        return 1 / (1 + (l2s[None, :] - self.reference_l2) * self.penalties[:, None])
