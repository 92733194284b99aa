"""Gaussian sketches of a tall matrix that never touch its rows.

With M = QR, a Gaussian sketch S M is (S Q) R, and S Q is again Gaussian, with no more columns
than M. With R = U Σ Vᵀ as well, S M V = (S Q U) Σ needs no product at all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry2x32_p

from jsketch._core import device, linalg
from jsketch.sketches._base import SHORTCUT_SECONDS, Setting, Shortcut

# In dense multiply-adds: one normal number, QR for each of n·d², and an SVD for each of d³.
_NORMAL_COST, _QR_COST, _SVD_COST = 1000, 3, 20
_SQUARE_COPIES = 16


def _rotates(size: int, d: int) -> bool:
    """A worker that forms a d × d Gram matrix can afford the product with R, which keeps the
    digits of small columns as an SVD would not."""
    return size < d


def repays(setting: Setting, size: int, num_columns: int) -> bool:
    rows, d = setting.rows, setting.rows.matrix.shape[1]
    n, width, rotates = rows.num_rows, rows.num_columns + num_columns, _rotates(size, d)
    product = rows.matrix.num_entries / rows.num_local * n - (0 if rotates else width**2)
    saving = setting.num_draws * size * (_NORMAL_COST * (n - width) + product)
    cost = _QR_COST * n * width**2 + rotates * _SVD_COST * d**3
    return device.seconds(saving - cost) >= SHORTCUT_SECONDS and setting.has_room_for(
        (_SQUARE_COPIES + 2 * rows.num_shards) * width**2
    )


def shortcut(setting: Setting, size: int, columns: Array) -> Shortcut:
    rows, d = setting.rows, setting.rows.matrix.shape[1]
    width = rows.num_columns + columns.shape[1]

    def normals(operator: Any) -> Array:
        return _normals(operator.key, (size, width), rows.dtype) * size**-0.5

    def triangular_root() -> Array:
        root = rows.triangular_root(columns)
        # LAPACK's signs can flip with rounding, and the draws would with them.
        return jnp.where(jnp.diagonal(root)[:, None] < 0, -root, root)

    if not _rotates(size, d):
        root = setting.once("root", triangular_root)
        return Shortcut(lambda operator: normals(operator) @ root)

    values, others, basis = setting.once("basis", lambda: _decomposed(triangular_root(), d))

    def apply(operator: Any) -> Array:
        drawn = normals(operator)
        return jnp.hstack([drawn[:, :d] * values[None, :], drawn @ others])

    return Shortcut(apply, basis)


def _decomposed(root: Array, d: int) -> tuple[Array, Array, Array]:
    """Σ of the first d columns, the other columns in the basis U, and V."""
    left, values, basis = linalg.svd(jnp.where(jnp.isfinite(root), root, 0)[:d, :d])
    signs = jnp.where(linalg.generic_vector(d, root.dtype).T @ basis < 0, -1, 1).astype(root.dtype)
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
