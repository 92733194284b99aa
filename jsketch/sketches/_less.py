"""Leverage score sparsified embeddings (Dereziński, Liao, Dobriban and Mahoney, 2021).

Each row of S draws s data rows by their ridge leverage p. One that comes up b times gets the entry
±√(b / (m s p)).
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import RowDistribution, Rows, fold_blocks, ops, rows_per_block
from jsketch._runtime import checks, control, device
from jsketch.sketches._base import (
    BuiltIn,
    Prepared,
    Sketch,
)
from jsketch.sketches._operator import Operator
from jsketch.sketches._row_sampling import BYTES_PER_DRAWN_ROW, ByLeverage


def less(size: int) -> Sketch:
    """`size` rows, each a signed sum of about d data rows that are drawn by ridge leverage."""
    return Less(checks.count("size", size))


class Less(BuiltIn):
    size: int
    _name = "less"
    _finds_dimension = True

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        found, shape = ByLeverage(self.size, False).prepare(rows, l2), (self.size, rows.rank_bound)
        width = _terms_at_once(rows, shape) * rows.num_columns
        width = rows.num_local if _is_dense(rows, shape[1]) else width
        scratch_bytes = self.size * (
            BYTES_PER_DRAWN_ROW * shape[1] + 2 * width * rows.dtype.itemsize
        )
        return dataclasses.replace(found, scratch_bytes=scratch_bytes)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        return LessOperator.of(key, prepared.state, (self.size, rows.rank_bound))


def _is_dense(rows: Rows, terms: int) -> bool:
    """Whether a product with all the rows is faster than reading so many for each row of S."""
    return not rows.matrix.is_sparse and rows.num_local <= device.read_cost() * terms


def _terms_at_once(rows: Rows, shape: tuple[int, ...]) -> int:
    return min(rows_per_block(shape[0] * rows.num_columns), shape[1])


class LessOperator(Operator):
    """Row j of S has `entries[j]` at the local rows `indices[j]`."""

    indices: Array
    entries: Array

    @classmethod
    def of(
        cls, key: Array, distribution: RowDistribution, shape: tuple[int, int]
    ) -> "LessOperator":
        (row_key, sign_key), chances = jax.random.split(key), distribution.probabilities
        count, elsewhere = shape[0] * shape[1], len(chances)
        indices, is_local = distribution.draw(row_key, count)
        indices = jnp.where(is_local, indices, elsewhere).reshape(shape)
        signs = jax.random.rademacher(sign_key, shape, chances.dtype)
        # Sorting brings a row's repeats together. The first of them carries their entry.
        indices, signs = lax.sort((indices, control.vary(signs)), num_keys=1)
        places = jnp.arange(shape[1], dtype=jnp.int32)[None, :]
        is_first = (places == 0) | (indices != jnp.roll(indices, 1, axis=1))
        is_last = jnp.roll(is_first, -1, axis=1)
        ends = lax.cummin(jnp.where(is_last, places + 1, shape[1]), axis=1, reverse=True)
        repeats = jnp.where(is_first & (indices < elsewhere), ends - places, 0)
        indices = jnp.minimum(indices, elsewhere - 1)
        return cls(indices, signs * jnp.sqrt(ops.divide(repeats, count * chances[indices])))

    def apply(self, rows: Rows, columns: Array) -> Array:
        size, terms = self.indices.shape
        if _is_dense(rows, terms):
            places = jnp.arange(size, dtype=jnp.int32)[:, None], self.indices
            matrix = jnp.zeros((size, rows.num_local), rows.dtype)
            matrix = matrix.at[places].add(self.entries.astype(rows.dtype))
            return jnp.hstack([rows.local_rmatvec(matrix.T).T, ops.inner(matrix.T, columns)])

        def add_terms(places: Array, in_range: Array, total: Array) -> Array:
            indices = self.indices[:, places].ravel()
            entries = jnp.where(in_range[None, :], self.entries[:, places], 0).ravel()
            entries = entries.astype(rows.dtype)
            parts = jnp.hstack([rows.take(indices, entries), entries[:, None] * columns[indices]])
            return total + parts.reshape(size, len(places), -1).sum(axis=1)

        zeros = jnp.zeros((size, rows.num_columns + columns.shape[1]), rows.dtype)
        return fold_blocks(terms, _terms_at_once(rows, self.indices.shape), add_terms, zeros)
