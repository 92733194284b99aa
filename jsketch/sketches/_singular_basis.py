"""Gaussian sketches of a tall matrix that never touch its rows.

With M = QR, a Gaussian sketch S M is (S Q) R, and S Q is again Gaussian, with no more columns
than M. With R = U Σ Vᵀ as well, S M V = (S Q U) Σ needs no product at all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry2x32_p

from jsketch._linalg import Rows, ops
from jsketch._runtime import device, pytree, static
from jsketch.sketches._base import (
    SHORTCUT_SECONDS,
    Shortcut,
    Workload,
)

# In dense multiply-adds: one normal number, QR for each of n·d², and an SVD for each of d³.
_NORMAL_COST, _QR_COST, _SVD_COST = 1000, 3, 20
_SQUARE_COPIES = 16


def _rotates(size: int, d: int) -> bool:
    """A worker that forms a d × d Gram matrix can afford the product with R, which keeps the
    digits of small columns as an SVD would not."""
    return size < d


def repays(rows: Rows, size: int, workload: Workload) -> bool:
    n, d = rows.num_rows, rows.matrix.shape[1]
    width, rotates = rows.num_columns + workload.num_columns, _rotates(size, d)
    product = rows.matrix.num_entries / rows.num_local * n - (0 if rotates else width**2)
    saving = workload.num_workers * size * (_NORMAL_COST * (n - width) + product)
    cost = _QR_COST * n * width**2 + rotates * _SVD_COST * d**3
    return device.seconds(saving - cost) >= SHORTCUT_SECONDS and workload.has_room_for(
        (_SQUARE_COPIES + 2 * rows.num_shards) * width**2, rows
    )


def shortcut(rows: Rows, size: int, columns: Array) -> Shortcut:
    root, d = rows.triangular_root(columns), rows.matrix.shape[1]
    # LAPACK's signs can flip with rounding, and the draws would with them.
    root = jnp.where(jnp.diagonal(root)[:, None] < 0, -root, root)
    if not _rotates(size, d):
        return _Root(root[0, :0], root, size)
    values, others, basis = _decomposed(root, d)
    return _Root(values, others, size, basis=basis)


@pytree
class _Root(Shortcut):
    """A square root of MᵀM, whose first columns are diag(`values`) and then come the `others`."""

    values: Array
    others: Array
    size: int = static()

    def apply(self, operator: Any, rows: Rows, columns: Array) -> tuple[Array, None]:
        drawn = _normals(operator.key, (self.size, len(self.others)), rows.dtype) * self.size**-0.5
        leading = drawn[:, : len(self.values)] * self.values[None, :]
        return jnp.hstack([leading, drawn @ self.others]), None


def _decomposed(root: Array, d: int) -> tuple[Array, Array, Array]:
    """Σ of the first d columns, the other columns in the basis U, and V."""
    left, values, basis = ops.svd(jnp.where(jnp.isfinite(root), root, 0)[:d, :d])
    signs = jnp.where(ops.generic_vector(d, root.dtype).T @ basis < 0, -1, 1).astype(root.dtype)
    others = jnp.concatenate([signs.T * (root[:d, d:].T @ left).T, root[d:, d:]])
    return values, others, basis * signs


def _normals(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """`jax.random.normal` spends both words of a Threefry block on one float32. This gets two."""
    if dtype != jnp.float32:
        return jax.random.normal(key, shape, dtype)
    counters = jnp.indices(((shape[0] + 1) // 2, shape[1]), jnp.uint32)
    blocks = threefry2x32_p.bind(*jax.random.bits(key, (2,), jnp.uint32), *counters)
    words = jnp.concatenate(blocks)[: shape[0]]
    # The odd multiples of 2⁻²⁴ in (−1, 1), each exact in float32.
    uniform = ((lax.bitcast_convert_type(words, jnp.int32) >> 7) | 1).astype(dtype) * 2.0**-24
    return 2**0.5 * lax.erf_inv(uniform)
