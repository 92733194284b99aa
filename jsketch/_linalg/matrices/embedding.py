"""Random projections of rows: of the whole matrix, and of each row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg.matrices.base import rows_per_block
from jsketch._linalg.matrices.rows import Rows
from jsketch._runtime import device

NONZEROS_PER_ROW = 4


def sparse_signs(key: Array, rows: Rows, size: int) -> tuple[Array, Array]:
    """Buckets and values for `Rows.scatter`: a sparse sign embedding into `size` rows.

    Each row goes to one bucket in each of a few stripes, so its buckets are distinct.
    """
    count = min(NONZEROS_PER_ROW, size)
    edges = (np.arange(count + 1) * size // count).astype(np.uint32)
    bits = jax.vmap(lambda key: jax.random.bits(key, (count,), jnp.uint32))(rows.keys(key))
    buckets = edges[None, :-1] + (bits >> 1) % (edges[1:] - edges[:-1])[None, :]
    signs = 1 - 2 * (bits & 1).astype(rows.dtype)
    return jnp.asarray(buckets, jnp.int32), signs / count**0.5


def scratch_bytes(rows: Rows) -> int:
    """The memory that drawing and applying one sparse sign embedding takes."""
    entries = rows.matrix.num_entries
    # A dense block is added one stripe at a time, and needs no index for each entry. An accelerator
    # scales and adds it in one kernel.
    block = min(entries, rows_per_block(NONZEROS_PER_ROW)) if device.is_cpu() else 0
    terms = NONZEROS_PER_ROW * entries if rows.matrix.is_sparse else block
    return 16 * (2 * NONZEROS_PER_ROW * rows.num_local + terms)


def norm_preserving(key: Array, dimension: int, width: int, dtype: np.dtype) -> Array:
    """A [dimension, width] matrix that keeps squared norms on average."""
    return jax.random.normal(key, (dimension, width), dtype) / width**0.5
