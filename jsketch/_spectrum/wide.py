"""A wide matrix in an orthonormal basis of its row space, where it is n × n."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg
from jsketch._matrix import Dense, Matrix, Rows
from jsketch._spectrum import factor


def is_wide(rows: Rows) -> bool:
    return rows.split is None and rows.num_rows < rows.matrix.shape[1]


class RowSpace(NamedTuple):
    """The basis Q = Aᵀ mixing, which is never stored, and `rows`, with A Q in place of A."""

    matrix: Matrix
    mixing: Array
    rows: Rows
    resolved: Array

    def restrict(self, x: Array) -> Array:
        """Qᵀx; an intercept passes through."""
        d = self.matrix.shape[1]
        return jnp.concatenate([self.mixing.T @ self.matrix.matvec(x[:d]), x[d:]])

    def lift(self, u: Array) -> Array:
        """Q u; an intercept passes through."""
        n = self.matrix.shape[0]
        return jnp.concatenate([self.matrix.rmatvec(self.mixing @ u[:n]), u[n:]])


def row_space(rows: Rows, l2: Array) -> RowSpace:
    transposed = Rows.of(rows.matrix.transpose())
    upper, accurate = factor.accurate_cholesky(transposed.gram())

    def by_cholesky() -> tuple[Array, Array, Array]:
        return linalg.invert_upper(upper), upper.T, accurate

    def by_svd() -> tuple[Array, Array, Array]:
        rank = factor.reveal_rank(transposed)
        values, unit = jnp.where(rank.null, 0, rank.values)[None, :], rank.unit[:, None]
        # What is dropped must be rounding error in every column, small ones too, or else
        # negligible beside the regularizer.
        dropped = jnp.where(rank.null[None, :], rank.vectors, 0) / unit
        lost = transposed.matvec(dropped @ linalg.generic_vector(len(upper), rows.dtype))[:, 0]
        column_norms = jnp.sqrt(transposed.row_squares(1 / rank.unit**2))
        absent = jnp.all(jnp.abs(lost) <= factor.NOISE_MARGIN * rank.cutoff * column_norms)
        largest = rank.values[-1] * jnp.max(rank.unit * rows.scale)
        epsilon = linalg.epsilon(rows.dtype)
        negligible = (rank.cutoff * largest) ** 2 <= epsilon * l2
        # The basis is orthonormal only along directions that are strong or regularized enough.
        conditioned = rank.clear | (epsilon * largest**2 <= factor.NOISE_MARGIN * l2)
        resolved = (absent & conditioned) | negligible
        return linalg.divide(rank.vectors / unit, values), unit * rank.vectors * values, resolved

    mixing, reduced, resolved = control.cond(accurate, by_cholesky, by_svd)
    return RowSpace(rows.matrix, mixing, dataclasses.replace(rows, matrix=Dense(reduced)), resolved)
