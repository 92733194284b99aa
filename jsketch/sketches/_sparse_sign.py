"""The sparse sign embedding."""

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, embedding
from jsketch._runtime import checks
from jsketch.sketches._base import BuiltIn, Prepared, Sketch
from jsketch.sketches._operator import Operator


def sparse_sign(size: int) -> Sketch:
    """Adds each data row, with random signs, to four of `size` rows: O(nnz) to apply."""
    return SparseSign(checks.count("size", size))


class SparseSign(BuiltIn):
    size: int
    _name, _reads_every_row = "sparse_sign", True

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        return Prepared(None, self.size, embedding.scratch_bytes(rows))

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        return SparseSignOperator(key, self.size)


class SparseSignOperator(Operator):
    key: Array
    size: int

    def apply(self, rows: Rows, columns: Array) -> Array:
        buckets, values = embedding.sparse_signs(self.key, rows, self.size)
        zeros = jnp.zeros((self.size, columns.shape[1]), rows.dtype)
        sketched_columns = zeros.at[buckets].add(values[:, :, None] * columns[:, None, :])
        return jnp.concatenate([rows.scatter(buckets, values, self.size), sketched_columns], 1)
