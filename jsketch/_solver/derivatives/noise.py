"""Stand-ins for rounding error, to send through a solve and see how much of its result is that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Rows, ops
from jsketch._runtime import control, hashed_uniform


def generic(numbers: Array, width: int, dtype: jnp.dtype) -> Array:
    """Columns with no structure that data would share."""
    counters = width * numbers[:, None] + jnp.arange(width)[None, :]
    return hashed_uniform(jax.random.key(0), jnp.int32(0), counters, dtype) - 0.5


def of_margins(margins: Array, x: Array, rows: Rows, count: int = 1) -> Array:
    """Noise like the margins' rounding. As that is, it is the same for a row and its repeat.

    `count` samples of it stand side by side.
    """
    size = jnp.sqrt(_by_column(rows.row_squares, x**2, rows))
    last_bits = lax.bitcast_convert_type(margins, jnp.uint8)[..., 0].astype(x.dtype)
    samples = [size * jnp.sin(pitch * (1 + last_bits)) for pitch in range(1, count + 1)]
    return ops.epsilon(x.dtype) * jnp.hstack(samples)


def size_of_terms(rows: Rows, by_row: Array) -> Array:
    """The root sum of squares of the terms of each entry of Aᵀ by_row."""
    return jnp.sqrt(_by_column(lambda r: rows.weighted(r**2).column_squares(), by_row, rows))


def _by_column(function: Callable[[Array], Array], columns: Array, rows: Rows) -> Array:
    each_bytes = rows.matrix.num_entries * rows.dtype.itemsize
    return control.map_batch(function, columns.T, each_bytes).T
