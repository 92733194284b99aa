"""A wide matrix in an orthonormal basis of its row space, where it is n × n.

Only the rows that are present count. With an intercept, which fits one of them whatever the
coefficients, it is their differences from that row that do.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import factor, graded, ops
from jsketch._linalg.matrices.base import Matrix
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.rows import Rows
from jsketch._runtime import control


def is_wide(rows: Rows) -> bool:
    return rows.split is None and rows.num_rows < rows.matrix.shape[1]


class Basis(NamedTuple):
    """Q = Aᵀ mixing, which is never stored. Columns past the rank are zero.

    For a column of A that dwarfs the rest that product would cancel, so its row of Q is stored.

    Attributes:
        leading: The numbers of those columns, padded with d; `leading_rows` are their rows.
        reference: The row that the intercept fits.
        is_exact: Q is orthonormal, and spans the whole row space.
    """

    mixing: Array
    leading: Array
    leading_rows: Array
    reference: Array | None
    is_exact: Array

    @property
    def rank(self) -> Array:
        return jnp.sum(self.mixing.any(axis=0))

    def restrict(self, matrix: Matrix, x: Array) -> Array:
        """Qᵀx; an intercept passes through."""
        main, rest = jnp.split(x, [matrix.shape[1]])
        stored = self.leading_rows.T @ main.at[self.leading].get(mode="fill", fill_value=0)
        implied = self.mixing.T @ matrix.matvec(main.at[self.leading].set(0, mode="drop"))
        return jnp.concatenate([implied + stored, rest])

    def lift(self, matrix: Matrix, u: Array) -> Array:
        """Q u; an intercept passes through."""
        main, rest = jnp.split(u, [matrix.shape[0]])
        implied = matrix.rmatvec(self.mixing @ main)
        return jnp.concatenate(
            [implied.at[self.leading].set(self.leading_rows @ main, mode="drop"), rest]
        )

    def null_part(self, matrix: Matrix, x: Array) -> Array:
        """N Nᵀx, for a basis N of the moves that change no margin, orthonormal in the penalty."""
        main, rest = jnp.split(x, [matrix.shape[1]])
        main = main if self.reference is None else main - self.reference.T * rest
        # The second time squares the error of Q's orthogonality.
        main = control.fori_loop(
            2, lambda _, part: part - self.lift(matrix, self.restrict(matrix, part)), main
        )
        return main if self.reference is None else jnp.concatenate([main, -self.reference @ main])


class RowSpace(NamedTuple):
    """`rows` has A Q in place of A; from `least_l2` up, that loses nothing that matters."""

    basis: Basis
    rows: Rows
    least_l2: Array

    def resolves(self, l2: Array | float) -> Array:
        return jnp.isfinite(self.least_l2) & ((self.least_l2 == 0) | (l2 >= self.least_l2))


class _Differences(NamedTuple):
    """Column i of D is `kept[i]` times eᵢ, less the reference row's e if there is one."""

    kept: Array
    reference: Array | None

    def after(self, matrix: Array) -> Array:
        """matrix D."""
        base = 0 if self.reference is None else matrix[:, self.reference]
        return jnp.where(self.kept[None, :], matrix - base, 0)

    def before(self, matrix: Array) -> Array:
        """D matrix."""
        matrix = jnp.where(self.kept[:, None], matrix, 0)
        if self.reference is None:
            return matrix
        return matrix.at[self.reference].set(-matrix.sum(axis=0, keepdims=True))


def row_space(rows: Rows) -> RowSpace:
    (n, d), transposed = rows.matrix.shape, Rows.of(rows.matrix.transpose())
    kernel = transposed.gram()
    squares = lax.stop_gradient(jnp.diagonal(kernel))
    differences = _Differences(rows.present & (squares > 0), None)
    if rows.intercept:  # The shortest row, so that it swamps no other.
        shortest = jnp.argmin(jnp.where(rows.present, squares, jnp.inf))[None]
        differences = _Differences(differences.kept.at[shortest].set(False), shortest)
    kept = differences.kept
    kernel = differences.after(differences.after(kernel).T) + jnp.diag(~kept)
    # With the longest rows first, each reaches as few coordinates as it can.
    order = jnp.argsort(-squares)
    upper, back = ops.cholesky(kernel[order][:, order]), jnp.argsort(order)
    surviving = jnp.min(jnp.where(kept, jnp.diagonal(kernel) / squares, 1))
    least = factor.smallest_eigenpair(upper)[0] * lax.stop_gradient(surviving)
    accurate = least > ops.epsilon(rows.dtype) ** 0.5

    def by_cholesky() -> tuple[Basis, Array, Array]:
        mixing = differences.before(ops.invert_upper(upper)[back])
        none = jnp.full(n, d, jnp.int32), jnp.zeros_like(upper)
        least_l2 = jnp.where(accurate, 0, jnp.inf).astype(rows.dtype)
        return Basis(mixing, *none, None, accurate), upper.T[back] * kept[order][None, :], least_l2

    basis, reduced, least_l2 = control.fallback(
        ~accurate, lambda: _by_svd(rows, transposed, differences), by_cholesky
    )
    if differences.reference is not None:
        reference = rows.matrix.take(differences.reference)
        basis = basis._replace(reference=reference)
        reduced += basis.restrict(rows.matrix, reference.T).T
    rows = dataclasses.replace(rows, matrix=Dense(reduced), shift=None)
    return RowSpace(basis, rows, least_l2)


def _by_svd(rows: Rows, transposed: Rows, differences: _Differences) -> tuple[Basis, Array, Array]:
    """Decomposes the rows with their largest columns shrunk, then gives those their scale back."""
    n, epsilon = rows.num_rows, ops.epsilon(rows.dtype)
    leading, scales = _leading_columns(rows)
    shrunk = dataclasses.replace(
        transposed, scale=transposed.scale.at[leading].set(1 / scales, mode="drop")
    )
    root = shrunk.triangular_root()
    rank = factor.Rank.of(shrunk, differences.after(root), ops.norm(root))
    values, unit = jnp.where(rank.null, 0, rank.values)[None, :], rank.unit[:, None]
    mixing = differences.before(ops.divide(rank.vectors / unit, values))

    # What is dropped must be rounding error in every column, small ones too, or else
    # negligible beside the regularizer.
    dropped = differences.before(jnp.where(rank.null[None, :], rank.vectors, 0) / unit)
    lost = shrunk.matvec(dropped @ ops.generic_vector(n, rows.dtype))[:, 0]
    column_norms = jnp.sqrt(shrunk.row_squares(rows.present / rank.unit**2))
    absent = jnp.all(jnp.abs(lost) <= factor.NOISE_MARGIN * rank.cutoff * column_norms)
    largest = rank.values[-1] * jnp.max(rank.unit * rows.present * rows.scale)
    negligible = (rank.cutoff * largest * scales.max()) ** 2 / epsilon
    # The basis is orthonormal only along directions that are strong or regularized enough.
    conditioned = jnp.where(rank.clear, 0, epsilon * largest**2 / factor.NOISE_MARGIN)
    least_l2 = jnp.where(absent, jnp.fmin(conditioned, negligible), negligible)

    # With the scales s, the shrunk basis has the Gram matrix I + topᵀ(s² − 1) top.
    columns = shrunk.take(jnp.minimum(leading, shrunk.num_rows - 1))
    excess = jnp.sqrt(scales**2 - 1)[:, None]
    stacked = jnp.concatenate([columns @ mixing, jnp.diag(~rank.null).astype(rows.dtype)])
    sizes = jnp.append(excess, jnp.ones_like(excess))
    top, change = jnp.split(graded.orthonormalize(stacked, sizes, rank.noise.max()), 2)
    reduced = (differences.kept[:, None] * unit * rank.vectors * values) @ change
    reduced += (excess * differences.after(columns)).T @ (excess * top)
    basis = Basis(mixing @ change, leading, scales[:, None] * top, None, absent & rank.clear)
    return basis, reduced, lax.stop_gradient(least_l2)


def _leading_columns(rows: Rows) -> tuple[Array, Array]:
    """The columns that dwarf the least singular value, padded with d, and by what factor."""
    n, d = rows.matrix.shape
    norms = lax.stop_gradient(jnp.sqrt(rows.matrix.column_squares(rows.present.astype(rows.dtype))))
    order = jnp.argsort(-norms).astype(jnp.int32)
    norms, places = norms[order], jnp.arange(d, dtype=jnp.int32)
    # The columns from the rank on share the directions that the larger ones leave.
    rank = jnp.maximum(jnp.minimum(rows.present.sum() - rows.intercept, jnp.sum(norms > 0)), 1)
    rest = ops.norm(jnp.where(places >= rank, norms, 0)) / jnp.sqrt(rank.astype(rows.dtype))
    scales = ops.divide(norms[:n], jnp.maximum(norms[rank - 1], rest))
    dwarfs = scales > graded.harmless_grading(rows.dtype)
    return jnp.where(dwarfs, order[:n], d), jnp.where(dwarfs, scales, 1)
