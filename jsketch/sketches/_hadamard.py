"""The subsampled randomized Hadamard transform, S = R H D / √m.

D holds random signs, H is Sylvester's ±1 matrix of the next power of two, and R picks m of its
rows without replacement. H is a Kronecker product, so the rows are transformed a block at a time,
and a block enters each chosen row with one sign. That takes O(nd log m), and no copy of the data.
"""

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import Array, lax

from jsketch._linalg import Rows, rows_per_block
from jsketch._runtime import checks, control, device
from jsketch.sketches._base import BuiltIn, Prepared, Sketch
from jsketch.sketches._operator import Operator

# One product with a matrix of this side is faster than its five rounds of sums and differences.
_RADIX = 32
_BLOCK_COPIES, _SHUFFLE_BYTES, _WORKERS_PER_BLOCK = 4, 24, 256


def hadamard(size: int) -> Sketch:
    """`size` rows of the subsampled randomized Hadamard transform: O(nd log n), for any n."""
    return Hadamard(checks.count("size", size))


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


def _block_rows(rows: Rows, size: int) -> int:
    """Far less than a block, which leaves room for a batch of workers, and takes fewer rounds."""
    usual = rows_per_block(_WORKERS_PER_BLOCK * rows.num_columns, _RADIX**2)
    return _power_of_two(min(max(size, usual), rows.num_rows))


class Hadamard(BuiltIn):
    size: int
    _name = "hadamard"

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        side = _power_of_two(rows.num_rows)
        block_bytes = _block_rows(rows, self.size) * rows.num_columns * rows.dtype.itemsize
        scratch = _BLOCK_COPIES * block_bytes + _SHUFFLE_BYTES * side
        rest = self.size % side  # Only the last round of the rows is random.
        correction = jnp.asarray(rest / self.size * (1 - rest / side), rows.dtype)
        return Prepared(None, self.size, scratch, correction=correction)

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        side = _power_of_two(rows.num_rows)
        sign_key, row_key = jax.random.split(key)
        shuffled = jax.random.permutation(row_key, jnp.arange(side, dtype=jnp.int32))
        # A size beyond the side goes round the rows again.
        chosen = shuffled[jnp.arange(self.size, dtype=jnp.int32) % side]
        return HadamardOperator(sign_key, chosen)


class HadamardOperator(Operator):
    key: Array
    chosen: Array

    def apply(self, rows: Rows, columns: Array) -> Array:
        size = _block_rows(rows, len(self.chosen))
        first, (outer, inner) = rows.numbers()[0] // size, jnp.divmod(self.chosen, size)

        def add_block(offset: Array, total: Array) -> Array:
            numbers = (first + offset) * size + jnp.arange(size, dtype=jnp.int32)
            indices, is_local = rows.locate(numbers)
            bits = jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))
            signs = is_local * _sign(bits(rows.keys(self.key, indices)), rows)
            block = jnp.hstack([rows.take(indices, signs), signs[:, None] * columns[indices]])
            block_signs = _sign(lax.population_count(outer & (first + offset)), rows)
            return total + block_signs[:, None] * _transform(block)[inner]

        # A shard may start in the middle of a block.
        count = device.divided_up(rows.num_local, size) + bool(rows.split)
        zeros = jnp.zeros((len(self.chosen), rows.num_columns + columns.shape[1]), rows.dtype)
        return control.fori_loop(count, add_block, zeros) * len(self.chosen) ** -0.5


def _sign(exponents: Array, rows: Rows) -> Array:
    return 1 - 2 * (exponents & 1).astype(rows.dtype)


def _transform(block: Array) -> Array:
    """H @ block, by one small factor of H at a time."""
    (size, width), done = block.shape, 1
    while done < size:
        radix = min(_RADIX, size // done)
        factor = jnp.asarray(scipy.linalg.hadamard(radix), block.dtype)
        # The digit that is done goes last, so that the next one leads.
        block = (factor @ block.reshape(radix, -1)).reshape(radix, -1, width).swapaxes(0, 1)
        done *= radix
    return block.reshape(size, width)
