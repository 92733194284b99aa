"""Sparse features: CSR, with each entry's row stored too.

Products are gathers and scatters over the entries, so they cost the same however unevenly the
rows are filled. JAX's BCOO is slower, and rows padded to one length blow up on one long row.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jsketch._linalg.matrices import padding
from jsketch._linalg.matrices.base import Matrix, fold_blocks, fold_chosen, rows_per_block
from jsketch._runtime import control, device, pytree, static

# The least size of a run of rows whose columns are summed apart. The second keeps that cheap.
_RUN_ROWS, _RUN_ENTRIES_PER_COLUMN = 1024, 8
_FEWEST_ENTRIES, _MOST_COARSE_ENTRIES, _SHORTEST_ROW = 2**10, 2**14, 8


class Layout(NamedTuple):
    """What blocks of rows must agree on, to run one program and be centred alike."""

    num_entries: Any
    longest_row: Any
    is_full: Any

    @classmethod
    def of(cls, csr: Any) -> "Layout":
        is_full = np.bincount(csr.indices, minlength=csr.shape[1]) == csr.shape[0]
        return cls(np.int32(csr.nnz), np.int32(np.diff(csr.indptr).max()), is_full)

    def common(self) -> "Layout":
        """From several, along the first axis of each field."""
        return Layout(self.num_entries.max(), self.longest_row.max(), self.is_full.all(axis=0))


def from_csr(csr: Any) -> "Sparse":
    """From a SciPy matrix with sorted columns and no duplicate entries."""
    return jax.device_put(block(csr, csr.shape[0], Layout.of(csr)))


def block(csr: Any, num_rows: int, layout: Layout, num_blocks: int = 1) -> "Sparse":
    """The same on the host, filled up with empty rows."""
    (n, d), count = csr.shape, int(layout.num_entries)
    rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(csr.indptr))
    # One zero past the end keeps every gather in range, even with no entries at all.
    parts = (csr.data, 0), (rows, num_rows - 1), (csr.indices.astype(np.int32), d - 1)
    arrays: list[Any] = [
        np.append(part, np.full(count + 1 - len(part), filler, part.dtype))
        for part, filler in parts
    ]
    arrays += padding.repeat_last_row(csr.indptr.astype(np.int32), num_rows + 1), layout.is_full
    values, row_ids, columns, starts, is_full = arrays
    longest = 1 << (max(int(layout.longest_row), 1) - 1).bit_length()
    return Sparse(values, row_ids, columns, starts, is_full, d, min(longest, d), num_blocks)


@pytree
class Sparse(Matrix):
    """Entries past the last row's end are zeros, in the last row and column.

    Attributes:
        num_blocks: Of a sharded matrix, whose arrays are those of its `local` blocks end to end.
    """

    values: Array
    rows: Array
    columns: Array
    starts: Array
    is_full: Array
    num_columns: int = static()
    longest_row: int = static()
    num_blocks: int = static(default=1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0] - self.num_blocks, self.num_columns

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def num_entries(self) -> int:
        return self.values.shape[0]

    def local(self) -> "Sparse":
        return dataclasses.replace(self, num_blocks=1)

    def full_columns(self) -> Array:
        return self.is_full

    def minus(self, shift: Array) -> "Sparse":
        """A − 1 shiftᵀ, for a shift that is zero outside the full columns."""
        is_stored = jnp.arange(self.num_entries, dtype=jnp.int32) < self.starts[-1]
        moves = jnp.where(is_stored, shift[self.columns], 0)
        return dataclasses.replace(self, values=self.values - moves)

    def _sum_rows(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.rows, self.shape[0], indices_are_sorted=True)

    def _sum_columns(self, entries: Array) -> Array:
        """By runs of rows, since a scatter adds one term at a time, and so loses digits."""
        n, d = self.shape
        count = min(n // _RUN_ROWS, self.num_entries // (_RUN_ENTRIES_PER_COLUMN * d))
        if count < 2:
            return jax.ops.segment_sum(entries, self.columns, d)
        runs = lax.div(self.rows, np.int32(device.divided_up(n, count)))
        sums = jax.ops.segment_sum(entries, runs * d + self.columns, count * d)
        return sums.reshape(count, d).sum(axis=0)

    def _by_column(self, function: Callable[[Array], Array], matrix: Array) -> Array:
        """A few columns at a time, as each takes a temporary of the size of the entries."""
        if matrix.shape[1] == 1:
            return function(matrix[:, 0])[:, None]
        return control.map_batch(function, matrix.T, 2 * self.values.nbytes).T

    def matvec(self, x: Array) -> Array:
        return self._by_column(lambda x: self._sum_rows(self.values * x[self.columns]), x)

    def rmatvec(self, r: Array) -> Array:
        return self._by_column(lambda r: self._sum_columns(self.values * r[self.rows]), r)

    def column_squares(self, weights: Array) -> Array:
        return self._sum_columns(self.values**2 * weights[self.rows])

    def column_support(self, weights: Array) -> Array:
        pattern = dataclasses.replace(self, values=(self.values != 0).astype(self.dtype))
        return pattern.rmatvec(weights)

    def row_squares(self, weights: Array) -> Array:
        return self._sum_rows(self.values**2 * weights[self.columns])

    def take(self, indices: Array) -> Array:
        entries = self.starts[indices, None] + jnp.arange(self.longest_row, dtype=jnp.int32)[None]
        values = jnp.where(entries < self.starts[indices + 1, None], self.values[entries], 0)
        block = jnp.zeros((len(indices), self.num_columns), self.dtype)
        return block.at[jnp.arange(len(indices))[:, None], self.columns[entries]].add(values)

    def combine_rows(self, indices: Array, coefficients: Array) -> Array:
        first, last = self.starts[indices[0]], self.starts[indices[-1] + 1]
        size = min(rows_per_block(8 * coefficients.shape[1]), self.num_entries)

        def add_block(block: Array, total: Array) -> Array:
            entries = first + block * size + jnp.arange(size, dtype=jnp.int32)
            values = jnp.where(entries < last, self.values[entries], 0)
            terms = values[:, None] * coefficients[self.rows[entries] - indices[0]]
            return total.at[self.columns[entries]].add(terms)

        total = jnp.zeros((self.num_columns, coefficients.shape[1]), self.dtype)
        return control.fori_loop(device.divided_up(last - first, size), add_block, total).T

    def add_rows(self, into: Array, buckets: Array, values: Array) -> Array:
        terms = values[self.rows] * self.values[:, None]
        return into.at[buckets[self.rows], self.columns[:, None]].add(terms)

    @property
    def gram_cost(self) -> float:
        pairs = self.num_entries * (self.num_entries / self.shape[0] + self.longest_row) / 2
        return min(device.current().scatter_cost * pairs, super().gram_cost)

    def direct_gram(self, weights: Array, chosen: Array | None) -> Array | None:
        if self.has_blocked_gram:
            return None

        def add_block(entries: Array, in_range: Array, upper: Array) -> Array:
            rows, columns = self.rows[entries], self.columns[entries]
            remaining = jnp.where(in_range, self.starts[rows + 1] - entries, 0)
            weighted = weights[rows] * self.values[entries]

            def add_pairs(gap: Array, upper: Array) -> Array:
                products = jnp.where(gap < remaining, weighted * self.values[entries + gap], 0)
                return upper.at[columns, self.columns[entries + gap]].add(products)

            if self.num_columns**2 > len(entries) * device.current().scatter_cost:
                return control.fori_loop(remaining.max(), add_pairs, upper)
            # Where a matrix for each block is affordable, it keeps float32 sums accurate.
            return upper + control.fori_loop(remaining.max(), add_pairs, jnp.zeros_like(upper))

        # An entry takes a line of a CPU's cache. Longer float32 sums than these would lose digits.
        size = min(rows_per_block(128) * device.current().width, 2**22)
        zeros = jnp.zeros((self.num_columns,) * 2, self.dtype)
        if chosen is None:
            upper = fold_blocks(self.num_entries, size, add_block, zeros)
        else:
            upper = fold_chosen(chosen[self.rows], size, add_block, zeros)
        return upper + jnp.triu(upper, 1).T

    def transpose(self) -> "Sparse":
        order = jnp.argsort(self.columns, stable=True)
        columns = self.columns[order]
        starts = jnp.searchsorted(columns, jnp.arange(self.num_columns + 1, dtype=jnp.int32))
        starts, n = jnp.minimum(starts, self.starts[-1]), self.shape[0]
        is_full = jnp.diff(self.starts) == self.num_columns
        return Sparse(self.values[order], columns, self.rows[order], starts, is_full, n, n)

    def padded(self, num_rows: int) -> "Sparse":
        """The added rows are empty. The number of entries is a shape too."""
        num_columns = self.shape[1]
        stored, is_tiny = self.num_entries, self.num_entries <= _MOST_COARSE_ENTRIES
        count = padding.standard_size(stored, _FEWEST_ENTRIES, 1 if is_tiny else padding.FINE)
        return Sparse(
            padding.zero_pad(self.values, count),
            padding.zero_pad(self.rows[:-1], count, fill=num_rows - 1),
            padding.zero_pad(self.columns[:-1], count, fill=num_columns - 1),
            padding.repeat_last_row(self.starts, num_rows + 1),
            self.is_full,
            num_columns,
            min(padding.standard_size(self.longest_row, _SHORTEST_ROW), num_columns),
        )

    def to_host(self, rows: np.ndarray | slice) -> Any:
        stored = slice(int(self.starts[-1]))
        parts = (self.values[stored], self.columns[stored], self.starts)
        return scipy.sparse.csr_array(parts, shape=self.shape)[rows].astype(np.float64, copy=False)
