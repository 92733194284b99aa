"""The sparse sign embedding."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import checks, ok, pytree, static
from jsketch._matrix import Rows, embedding
from jsketch.sketches._base import Drawn, Operator, Sampler, Setting, Sketch


def sparse_sign(size: int) -> Sketch:
    """Adds each data row, with random signs, to four of `size` rows: O(nnz) to apply."""
    return SparseSign(checks.count("size", size))


@pytree
class SparseSign(Sketch):
    size: int = static()
    _name, _reads_every_row = "sparse_sign", True

    def _prepare(self, setting: Setting) -> Sampler:
        def draw(key: Array, _: Any) -> Drawn:
            return Drawn(SparseSignOperator(key, self.size), self.size, ok())

        return Sampler(draw, self.size, ok(), embedding.scratch_bytes(setting.rows))


@pytree
class SparseSignOperator(Operator):
    key: Array
    size: int = static()

    def apply(self, rows: Rows, columns: Array) -> Array:
        buckets, values = embedding.sparse_signs(self.key, rows, self.size)
        zeros = jnp.zeros((self.size, columns.shape[1]), rows.dtype)
        sketched_columns = zeros.at[buckets].add(values[:, :, None] * columns[:, None, :])
        return jnp.concatenate([rows.scatter(buckets, values, self.size), sketched_columns], 1)
