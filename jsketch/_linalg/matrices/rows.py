"""The rows that get sketched: the features, with their intercept column and a scale each.

Neither the column of ones nor the scaled matrix is ever stored. When the rows are split over
devices, every method runs on one device's block, and sums over rows are completed by `total`.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._linalg.matrices import rounds
from jsketch._linalg.matrices.base import Matrix, fold_blocks, fold_chosen, rows_per_block
from jsketch._linalg.matrices.dense import Dense
from jsketch._linalg.matrices.sharding import RowSplit, sum_symmetric
from jsketch._runtime import control, device, pytree, static

T = TypeVar("T")

# A product of fewer rows is slow. Over more, a float32 sum would lose digits.
_FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 2048, 2**15
_NUM_PANELS = 3
_NARROWEST_PANELLED = 600
# Copying rows this short into the cache costs less than a tall product's temporaries.
_SHORT_ROW = 256


@pytree
class Rows:
    """The Hessian's square root, n × d, which is what a sketch compresses. It is never stored.

    Each row of the features is scaled by the root of its weight and of the loss's curvature. With
    an intercept, a column of ones comes last, and the other columns may have been centred.

    Attributes:
        present: Which rows count. Padding and rows of zero weight do not.
        shift: What centring has taken off each of the caller's rows.
    """

    matrix: Matrix
    scale: Array
    present: Array
    intercept: bool = static(default=False)
    split: RowSplit | None = static(default=None)
    shift: Array | None = None

    @classmethod
    def of(cls, matrix: Matrix, intercept: bool = False, split: RowSplit | None = None) -> "Rows":
        present = jnp.ones(matrix.shape[0], bool)
        if split:
            present = jnp.arange(matrix.shape[0], dtype=jnp.int32) < split.local_range()[1]
        return cls(matrix, present.astype(matrix.dtype), present, intercept, split)

    def weighted(self, weights: Array) -> "Rows":
        """The same features, scaled so that their Gram matrix is Σ weightsᵢ aᵢaᵢᵀ."""
        return dataclasses.replace(self, scale=jnp.sqrt(weights))

    @property
    def dtype(self) -> np.dtype:
        """The precision to work in."""
        return self.matrix.dtype

    @property
    def num_local(self) -> int:
        return self.matrix.shape[0]

    @property
    def num_rows(self) -> int:
        """n."""
        return sum(self.split.counts) if self.split else self.num_local

    @property
    def num_shards(self) -> int:
        return len(self.split.counts) if self.split else 1

    @property
    def num_columns(self) -> int:
        """d, with the intercept's column."""
        return self.matrix.shape[1] + self.intercept

    @property
    def num_present(self) -> Any:
        """How many rows count. Sharded rows all do, which saves a round of communication."""
        return self.num_rows if self.split else jnp.maximum(self.present.sum(dtype=self.dtype), 1)

    @property
    def rank_bound(self) -> int:
        return min(self.num_rows, self.num_columns)

    @property
    def penalized(self) -> Array:
        """One for each coordinate that `l2` applies to, and zero for the intercept."""
        return (jnp.arange(self.num_columns) < self.matrix.shape[1]).astype(self.dtype)

    @property
    def block_rows(self) -> int:
        """How many rows a product with a matrix takes at a time."""
        fitting = rows_per_block(max(self.num_columns, 512), _FEWEST_BLOCK_ROWS)
        return min(fitting, _MOST_BLOCK_ROWS)

    def total(self, partial: T) -> T:
        """Completes sums over the local rows, in one round of communication."""
        return rounds.total(partial, self.split.axes) if self.split else partial

    def largest(self, partial: T) -> T:
        return lax.pmax(lax.stop_gradient(partial), self.split.axes) if self.split else partial

    def any(self, per_row: Array) -> Array:
        return self.total(jnp.sum(per_row, axis=0, dtype=jnp.int32)) > 0

    def numbers(self, indices: Array | None = None) -> Array:
        """Global row numbers, by which randomness is keyed so that no split changes a draw."""
        indices = jnp.arange(self.num_local, dtype=jnp.int32) if indices is None else indices
        return indices + self.split.local_range()[0] if self.split else indices

    def locate(self, numbers: Array) -> tuple[Array, Array]:
        """The local indices of global row numbers, and whether each row is on this device."""
        first, count = self.split.local_range() if self.split else (0, self.num_local)
        is_local = (first <= numbers) & (numbers < first + count)
        return jnp.where(is_local, numbers - first, 0), is_local

    def keys(self, key: Array, indices: Array | None = None) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(key, self.numbers(indices))

    def _with_intercept(self, main: Array, last: Array, axis: int = 0) -> Array:
        return jnp.concatenate([main, last], axis) if self.intercept else main

    def matvec(self, x: Array) -> Array:
        """rows @ x, for x of shape [d, k]."""
        d = self.matrix.shape[1]
        product = self.matrix.matvec(x[:d])
        return self.scale[:, None] * (product + x[d:] if self.intercept else product)

    def local_rmatvec(self, r: Array) -> Array:
        r = self.scale[:, None] * r
        return self._with_intercept(self.matrix.rmatvec(r), r.sum(axis=0, keepdims=True))

    def rmatvec(self, r: Array) -> Array:
        """rowsᵀ @ r, for r of shape [n, k]."""
        return self.total(self.local_rmatvec(r))

    def take(self, indices: Array, factors: Array | float = 1.0) -> Array:
        """The given local rows, dense, each multiplied by its factor."""
        scale = (self.scale[indices] * factors)[:, None]
        return self._with_intercept(scale * self.matrix.take(indices), scale, axis=1)

    def dense(self) -> Array:
        """The whole matrix as an array, [n, d]. For large features, prefer the products."""
        num_bytes = self.num_local * self.num_columns * self.dtype.itemsize
        device.require(num_bytes, "A dense copy of the features", "Use a built-in sketch.")
        return self.take(jnp.arange(self.num_local, dtype=jnp.int32))

    def combine(self, indices: Array, coefficients: Array) -> Array:
        """coefficientsᵀ rows[indices], for a run of consecutive local rows."""
        coefficients = self.scale[indices, None] * coefficients
        main = self.matrix.combine_rows(indices, coefficients)
        return self._with_intercept(main, coefficients.sum(axis=0)[:, None], axis=1)

    def scatter(self, buckets: Array, values: Array, size: int) -> Array:
        """Row b of the result sums values[i, t] · (local row i) wherever buckets[i, t] = b."""
        values = self.scale[:, None] * values
        zeros = jnp.zeros((size, self.matrix.shape[1]), self.dtype)
        last = jnp.zeros(size, self.dtype).at[buckets].add(values)[:, None]
        return self._with_intercept(self.matrix.add_rows(zeros, buckets, values), last, axis=1)

    def column_squares(self) -> Array:
        weights = self.scale**2
        main = self.matrix.column_squares(weights)
        return self.total(self._with_intercept(main, weights.sum(keepdims=True)))

    def row_squares(self, column_weights: Array | None = None) -> Array:
        """Each row's squared norm."""
        if column_weights is None:
            column_weights = jnp.ones(self.num_columns, self.dtype)
        squares = self.matrix.row_squares(column_weights[: self.matrix.shape[1]])
        return self.scale**2 * (squares + column_weights[-1] if self.intercept else squares)

    def map_blocks(self, function: Callable[[Array], Array], shape: tuple[int, ...] = ()) -> Array:
        """`function` of dense blocks of the local rows. It gives each row a result of `shape`."""

        def fill(indices: Array, _: Array, found: Array) -> Array:
            return found.at[indices].set(function(self.take(indices)))

        zeros = jnp.zeros((self.num_local, *shape), self.dtype)
        return fold_blocks(self.num_local, rows_per_block(self.num_columns, 512), fill, zeros)

    def sum_blocks(self, size: int, function: Callable[..., T], *by_row: Any) -> T:
        """The sum of `function(rows, *by_row)` over blocks of the local rows, so that its
        temporaries stay small. Rows past the end are absent, with zeros in `by_row`.

        Args:
            by_row: Pytrees whose arrays have the same number of consecutive entries for each row.
        """
        n = self.num_local
        if n <= 2 * size:
            return function(self, *by_row)

        @jax.jit  # So that it is traced once.
        def part(indices: Array, in_range: Array) -> T:
            def cut(array: Array) -> Array:
                block = jnp.take(array.reshape(n, -1), indices, axis=0, mode="clip")
                block = jnp.where(in_range[:, None], block, jnp.zeros((), block.dtype))
                return block.reshape(-1, *array.shape[1:])

            matrix = Dense(self.matrix.take(indices))
            rows = Rows(matrix, cut(self.scale), cut(self.present), self.intercept)
            return function(rows, *jax.tree.map(cut, by_row))

        def add(indices: Array, in_range: Array, total: T) -> T:
            return jax.tree.map(jnp.add, total, part(indices, in_range))

        blank = np.zeros(device.even_split(n, size)[1], np.int32)
        zeros = control.zeros_like_result(lambda: part(jnp.asarray(blank), jnp.asarray(blank > 0)))
        return fold_blocks(n, size, add, zeros)

    def squares_after(self, transform: Array) -> Array:
        """The squared row norms of `rows @ transform`, without storing that product whole."""
        width, is_sparse = transform.shape[1], self.matrix.is_sparse
        is_short = self.num_columns <= _SHORT_ROW and not is_sparse
        if is_short and self.num_local > rows_per_block(width):
            return self.map_blocks(lambda block: jnp.sum((block @ transform) ** 2, axis=1))
        at_once = rows_per_block(self.num_local, max(width // 16, 16))
        # On CPU a sparse product goes column by column anyway, and stacking doubles its time.
        at_once = min(at_once, device.current().width) if is_sparse else at_once
        count, size = device.even_split(width, at_once)
        padded = jnp.pad(transform, ((0, 0), (0, count * size - width)))

        def add_columns(group: Array, squares: Array) -> Array:
            columns = lax.dynamic_slice_in_dim(padded, group * size, size, axis=1)
            return squares + jnp.sum(self.matvec(columns) ** 2, axis=1)

        return control.fori_loop(count, add_columns, jnp.zeros(self.num_local, self.dtype))

    def gram(self, unit: Array | None = None, dtype: Any = None, *, thinned: bool = False) -> Array:
        """rowsᵀ rows.

        Args:
            unit: A typical magnitude for each column, which keeps products in range for `dtype`.
            dtype: A narrower type for the products; they are summed in the working type.
            thinned: Most rows have scale zero, and are worth skipping.
        """
        chosen = self.scale != 0 if thinned else None
        gram = self.matrix.direct_gram(self.scale**2, chosen)
        if gram is None:
            gram = self._blocked_gram(unit, dtype or self.dtype, chosen)
        elif self.intercept:
            last = self.local_rmatvec(self.scale[:, None])
            gram = jnp.block([[gram, last[:-1]], [last.T]])
        return sum_symmetric(gram, self.split.axes) if self.split else gram

    def _blocked_gram(self, unit: Array | None, dtype: Any, chosen: Array | None) -> Array:
        d = self.num_columns
        # Products between panels of columns skip a third of the symmetric result. A GPU would
        # spend as long on copying them.
        num_panels = _NUM_PANELS if d >= _NARROWEST_PANELLED and device.is_cpu() else 1
        edges = [d * panel // num_panels // 16 * 16 for panel in range(1, num_panels)]
        pairs = list(itertools.combinations_with_replacement(range(num_panels), 2))

        def add_block(indices: Array, in_range: Array, products: list[Array]) -> list[Array]:
            block = self.take(indices, in_range.astype(self.dtype))
            block = block if unit is None else block * (1 / unit)[None, :]
            panels = jnp.split(lax.optimization_barrier(block.astype(dtype)), edges, axis=1)
            return [
                total + ops.inner(panels[i], panels[j])
                for total, (i, j) in zip(products, pairs, strict=True)
            ]

        widths = np.diff([0, *edges, d])
        products = [jnp.zeros((widths[i], widths[j]), self.dtype) for i, j in pairs]
        if chosen is None:
            products = fold_blocks(self.num_local, self.block_rows, add_block, products)
        else:
            products = fold_chosen(chosen, self.block_rows, add_block, products)
        upper = dict(zip(pairs, products, strict=True))
        span = range(num_panels)
        gram = jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in span] for i in span])
        return gram if unit is None else gram * jnp.outer(unit, unit)

    def kernel(self, fewest_rows: int) -> Array:
        """rows rowsᵀ without the intercept's column, and with its direction taken out of the rest.

        Whoever eliminates the intercept takes that direction out anyway, and would lose digits
        to large column means.
        """
        n, d = self.matrix.shape
        count, size = device.even_split(n, max(fewest_rows, self.block_rows // 2))
        sums = self.rmatvec(self.scale[:, None])[:, 0]
        pairs = jnp.array(list(itertools.combinations_with_replacement(range(count), 2)), jnp.int32)

        def block(start: Array) -> Array:
            taken = self.take(start + jnp.arange(size, dtype=jnp.int32))
            if not self.intercept:
                return taken
            return taken[:, :d] - taken[:, d:] * ops.divide(sums[:d], sums[d])[None, :]

        def fill(pair: Array, kernel: Array) -> Array:
            first, second = jnp.minimum(pairs[pair] * size, n - size)
            product = block(first) @ block(second).T
            kernel = lax.dynamic_update_slice(kernel, product, (first, second))
            return lax.dynamic_update_slice(kernel, product.T, (second, first))

        return control.fori_loop(len(pairs), fill, jnp.zeros((n, n), self.dtype))

    def triangular_root(self, columns: Array | None = None) -> Array:
        """R with RᵀR = rowsᵀ rows, by QR in blocks: slower than `gram`, and twice the digits.

        Args:
            columns: [n, k], to append to the rows.
        """
        extra = jnp.zeros((self.num_local, 0), self.dtype) if columns is None else columns
        d = self.num_columns + extra.shape[1]

        def add_block(indices: Array, in_range: Array, root: Array) -> Array:
            counts = in_range.astype(self.dtype)
            block = jnp.hstack([self.take(indices, counts), counts[:, None] * extra[indices]])
            return ops.triangularize(jnp.concatenate([block, root]))

        block_size = max(4 * d, min(rows_per_block(d), _MOST_BLOCK_ROWS))
        # One block of d rows or more makes a square root with no zeros stacked under it.
        start = jnp.zeros((0 if d <= self.num_local <= block_size else d, d), self.dtype)
        root = fold_blocks(self.num_local, block_size, add_block, start)
        if self.split:
            root = ops.triangularize(lax.all_gather(root, self.split.axes, tiled=True))
        return root

    def to_host(self, indices: np.ndarray | None = None) -> Any:
        """The matrix or some rows, in float64, from a copy whose leaves are NumPy's."""
        chosen = slice(None) if indices is None else indices
        matrix = self.matrix.to_host(chosen)
        scale = np.asarray(self.scale[chosen], np.float64)[:, None]
        if scipy.sparse.issparse(matrix):
            scaled = scipy.sparse.csr_array(matrix.multiply(scale))
            return scipy.sparse.hstack([scaled, scale], format="csr") if self.intercept else scaled
        scaled = matrix if (scale == 1).all() else matrix * scale
        return np.hstack([scaled, scale]) if self.intercept else scaled
