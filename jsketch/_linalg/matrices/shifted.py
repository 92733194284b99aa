"""A matrix with one vector taken off every row, without a copy of large data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg.matrices.base import Matrix, fold_blocks, rows_per_block
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.sparse import Sparse
from jsketch._runtime import control, pytree, transforms

# Each lane of a `vmap` may have a copy of its own.
_MOST_COPIED_ENTRIES = 2**21


def minus(matrix: Matrix, shift: Array, cancels: Array | bool) -> Matrix:
    """A − 1 shiftᵀ; `cancels` if taking the shift off after a product would cost its digits."""
    if isinstance(matrix, Sparse):
        return matrix.minus(shift)
    if isinstance(matrix, Dense) and matrix.num_entries <= _MOST_COPIED_ENTRIES:
        return Dense(matrix.array - shift[None, :])
    return _Shifted(matrix, shift, cancels)


def formed(matrix: Matrix) -> Matrix:
    """With the shift taken off in a copy, whose products JAX can transpose."""
    if not isinstance(matrix, _Shifted):
        return matrix
    return Dense(matrix.take(jnp.arange(matrix.shape[0])))


@pytree
class _Shifted(Matrix):
    """A − 1 shiftᵀ, formed a block of rows at a time.

    A product by blocks takes twice as long, so unless it `cancels` the shift comes off afterwards.
    """

    matrix: Matrix
    shift: Array
    cancels: Array | bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def take(self, indices: Array) -> Array:
        return self.matrix.take(indices) - self.shift[None, :]

    def matvec(self, x: Array) -> Array:
        return self._product(
            lambda a, x: a._per_row(lambda block: block.matvec(x), x.shape[1:]),
            lambda a, x: a.matrix.matvec(x) - a.shift[None, :] @ x,
            x,
        )

    def rmatvec(self, r: Array) -> Array:
        return self._product(
            lambda a, r: a._per_column(Dense.rmatvec, r),
            lambda a, r: a.matrix.rmatvec(r) - a.shift[:, None] * r.sum(axis=0)[None, :],
            r,
        )

    def column_squares(self, weights: Array) -> Array:
        squares = self._per_column(
            lambda block, w: Dense(block.array**2).rmatvec(w), weights[:, None]
        )
        return squares[:, 0]

    def row_squares(self, weights: Array) -> Array:
        return self._per_row(lambda block: block.row_squares(weights), ())

    def transpose(self) -> Matrix:
        return formed(self).transpose()

    def to_host(self, rows: np.ndarray | slice) -> Any:
        return self.matrix.to_host(rows) - self.shift

    def _product(self, exact: Callable[..., Array], fast: Callable[..., Array], v: Array) -> Array:
        def chosen(a: "_Shifted", v: Array) -> Array:
            if self.cancels is True:
                return exact(a, v)
            return control.cond(
                control.in_any_lane(a.cancels), lambda: exact(a, v), lambda: fast(a, v)
            )

        def moving(a: "_Shifted", v: Array) -> Array:
            """Differentiated in the features, each block would add up a whole matrix."""
            change = fast(a, v) - fast(lax.stop_gradient(a), v)
            return chosen(lax.stop_gradient(a), v) + (change - lax.stop_gradient(change))

        return transforms.differentiated_as(
            chosen, lambda a, _: moving if any(jax.tree.leaves(a)) else chosen
        )(self, v)

    def _per_row(self, function: Callable[[Dense], Array], shape: tuple[int, ...]) -> Array:
        def fill(indices: Array, _: Array, result: Array) -> Array:
            return result.at[indices].set(function(Dense(self.take(indices))))

        return self._fold(fill, jnp.zeros((self.shape[0], *shape), self.dtype))

    def _per_column(self, function: Callable[[Dense, Array], Array], r: Array) -> Array:
        def add(indices: Array, in_range: Array, total: Array) -> Array:
            part = jnp.where(in_range[:, None], r[indices], 0)
            return total + function(Dense(self.take(indices)), part)

        return self._fold(add, jnp.zeros((self.shape[1], r.shape[1]), self.dtype))

    def _fold(self, body: Callable[[Array, Array, Array], Array], init: Array) -> Array:
        return fold_blocks(self.shape[0], rows_per_block(self.shape[1]), body, init)
