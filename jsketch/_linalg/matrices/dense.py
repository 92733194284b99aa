"""Dense features."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._linalg.matrices import padding
from jsketch._linalg.matrices.base import Matrix, fold_blocks
from jsketch._runtime import device, pytree

ROW_GROUP = 512
_WIDE_ROW, _WIDE_BLOCK_ROWS = 4096, 16


def _group_size(num_rows: int) -> int | None:
    return next((size for size in range(ROW_GROUP, 31, -1) if num_rows % size == 0), None)


@pytree
class Dense(Matrix):
    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def matvec(self, x: Array) -> Array:
        return (self.array @ x[:, 0])[:, None] if x.shape[1] == 1 else self.array @ x

    def rmatvec(self, r: Array) -> Array:
        # Aᵀ is never formed: XLA would copy the matrix.
        if r.shape[1] > 1:
            return lax.optimization_barrier(ops.inner(r, self.array)).T
        n, d = self.shape
        group = _group_size(n)
        if group is None or n * d < 2**18:
            return (r[:, 0] @ self.array)[:, None]
        # XLA's CPU backend runs one vector-matrix product on one core, and a batch on all.
        groups = self.array.reshape(-1, group, d)
        partial = lax.dot_general(r.reshape(-1, group), groups, (((1,), (1,)), ((0,), (0,))))
        return partial.sum(axis=0)[:, None]

    def take(self, indices: Array) -> Array:
        return jnp.take(self.array, indices, axis=0, mode="clip")

    def column_squares(self, weights: Array) -> Array:
        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            return total + jnp.where(in_range, weights[indices], 0) @ self.take(indices) ** 2

        # On CPU JAX 0.10 sums one whole column after another, and wide rows then miss every cache.
        n, d = self.shape
        if min(n, d) < _WIDE_ROW or not device.is_cpu():
            return jnp.sum(weights[:, None] * self.array * self.array, axis=0)
        return fold_blocks(n, _WIDE_BLOCK_ROWS, add_block, jnp.zeros(d, self.dtype))

    def row_squares(self, weights: Array) -> Array:
        return jnp.sum(weights[None, :] * self.array * self.array, axis=1)

    def transpose(self) -> "Dense":
        return Dense(self.array.T)

    def padded(self, num_rows: int) -> "Dense":
        return Dense(padding.repeat_last_row(self.array, num_rows))

    def to_host(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.asarray(self.array[rows], np.float64)
