"""Dense random projections: Gaussian and Rademacher."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, fold_blocks, ops, rows_per_block
from jsketch._runtime import checks, device, reprs, static
from jsketch.sketches import _singular_basis
from jsketch.sketches._base import (
    BuiltIn,
    Prepared,
    Shortcut,
    Sketch,
    Workload,
)
from jsketch.sketches._operator import Operator


def _signs(key: Array, shape: tuple[int], dtype: Any) -> Array:
    words = jax.random.bits(key, (math.ceil(shape[0] / 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None, :]) & 1
    return 1 - 2 * bits.reshape(-1)[: shape[0]].astype(dtype)


_ENTRIES: dict[str, Callable[..., Array]] = {"gaussian": jax.random.normal, "rademacher": _signs}


def gaussian(size: int) -> Sketch:
    """`size` rows of independent N(0, 1/size) entries."""
    return Projection("gaussian", checks.count("size", size))


def rademacher(size: int) -> Sketch:
    """`size` rows of independent ±1/√size entries."""
    return Projection("rademacher", checks.count("size", size))


class Projection(BuiltIn):
    family: str = static()
    size: int
    _reads_every_row = True

    def __repr__(self) -> str:
        return reprs.call(self.family, self.size)

    def prepare(self, rows: Rows, l2: Array) -> Prepared:
        return Prepared(None, self.size, scratch_bytes(rows, self.size))

    def sample(self, prepared: Prepared, rows: Rows, key: Array) -> Operator:
        scale = jnp.full(self.size, self.size**-0.5, rows.dtype)
        return ProjectionOperator(key, scale, None, self.family)

    def repays_shortcut(self, rows: Rows, workload: Workload) -> bool:
        return self.family == "gaussian" and _singular_basis.repays(rows, self.size, workload)

    def shortcut(self, rows: Rows, capacity: int, columns: Array) -> Shortcut:
        return _singular_basis.shortcut(rows, self.size, columns)


def scratch_bytes(rows: Rows, capacity: int) -> int:
    block_entries = min(rows_per_block(capacity), rows.num_local) * capacity
    copies = 4 if device.is_cpu() else 2  # An accelerator generates a block in one kernel.
    return copies * block_entries * rows.dtype.itemsize


class ProjectionOperator(Operator):
    """diag(scale) X, plus `given` on the first rows. X is generated in blocks and never stored."""

    key: Array
    scale: Array
    given: Array | None
    family: str = static()

    def apply(self, rows: Rows, columns: Array) -> Array:
        capacity = len(self.scale)

        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            generate = jax.vmap(
                lambda key: _ENTRIES[self.family](key, (capacity,), self.scale.dtype)
            )
            block = generate(rows.keys(self.key, indices)) * self.scale[None, :]
            if self.given is not None:
                block = block.at[:, : len(self.given)].add(self.given[:, indices].T)
            block = jnp.where(in_range[:, None], block, 0).astype(rows.dtype)
            products = [rows.combine(indices, block), ops.inner(block, columns[indices])]
            return total + jnp.concatenate(products, axis=1)

        zeros = jnp.zeros((capacity, rows.num_columns + columns.shape[1]), rows.dtype)
        return fold_blocks(rows.num_local, rows_per_block(capacity), add_block, zeros)
