"""A large NumPy matrix that cannot change, used where it lies.

The CPU backend shares memory only with arrays that start on a 64-byte boundary, and NumPy's
rarely do. A view that starts a few entries later does. Its row i holds the rest of row i and
then the first entries of row i + 1, which the products ignore. Only those leading columns and
the last few rows are copied.
"""

import mmap
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg.matrices.base import Matrix
from jsketch._linalg.matrices.dense import ROW_GROUP, Dense
from jsketch._runtime import control, pytree

_ALIGNMENT = 64
SMALLEST_BYTES = 2**27


def can_borrow(array: np.ndarray) -> bool:
    n, d = array.shape
    return (
        array.nbytes >= SMALLEST_BYTES
        and _is_fixed(array)
        and array.flags.c_contiguous
        and array.flags.aligned
        and array.size <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        and n > max(d, ROW_GROUP)
        and d * array.itemsize >= 4 * _ALIGNMENT
        and jax.default_backend() == "cpu"
    )


def _is_fixed(memory: Any) -> bool:
    """A read-only view, such as pandas gives, may be of memory that its owner still writes to."""
    if isinstance(memory, np.ndarray):
        return not memory.flags.writeable and (memory.flags.owndata or _is_fixed(memory.base))
    if isinstance(memory, mmap.mmap):
        return memoryview(memory).readonly
    return isinstance(memory, Loan)


class Loan:
    """Lets an array be borrowed, by a problem that is dropped before the array can change."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array  # Keeps the memory alive.
        self.__array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, True)}


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """A private row-major copy that the CPU backend adopts without copying it again."""
    buffer = np.empty(array.size + _ALIGNMENT, array.dtype)
    start = _entries_to_boundary(buffer)
    copy = buffer[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def _entries_to_boundary(array: np.ndarray) -> int:
    return (-array.ctypes.data % _ALIGNMENT) // array.itemsize


def borrow(array: np.ndarray) -> Matrix:
    n, d = array.shape
    shift = _entries_to_boundary(array)
    if shift == 0:
        return Dense(jax.device_put(array))
    body_rows = (n - 1) // ROW_GROUP * ROW_GROUP
    body = array.reshape(-1)[shift : shift + body_rows * d].reshape(body_rows, d)
    lead, tail = array[:body_rows, :shift].copy(), array[body_rows:].copy()
    return Borrowed(*(Dense(jax.device_put(part)) for part in (lead, body, tail)))


@pytree
class Borrowed(Matrix):
    lead: Dense
    body: Dense
    tail: Dense

    @property
    def shape(self) -> tuple[int, int]:
        return self.body.shape[0] + self.tail.shape[0], self.body.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.body.dtype

    def _per_row(self, product: str, x: Array) -> Array:
        shift = self.lead.shape[1]
        shifted = jnp.concatenate([x[shift:], jnp.zeros_like(x[:shift])])
        parts = getattr(self.lead, product)(x[:shift]), getattr(self.body, product)(shifted)
        # Fusing the sum into the large product makes it ten times slower.
        top, bottom = jnp.add(*lax.optimization_barrier(parts)), getattr(self.tail, product)(x)
        # A concatenation would be many times slower too.
        whole = jnp.pad(top, [(0, len(bottom))] + [(0, 0)] * (top.ndim - 1))
        return lax.dynamic_update_slice_in_dim(whole, bottom, len(top), axis=0)

    def _per_column(self, product: str, r: Array) -> Array:
        top, bottom = jnp.split(r, [self.body.shape[0]])
        rest = getattr(self.body, product)(top)[: -self.lead.shape[1]]
        total = jnp.concatenate([getattr(self.lead, product)(top), rest])
        return total + getattr(self.tail, product)(bottom)

    def matvec(self, x: Array) -> Array:
        return self._per_row("matvec", x)

    def row_squares(self, weights: Array) -> Array:
        return self._per_row("row_squares", weights)

    def rmatvec(self, r: Array) -> Array:
        return self._per_column("rmatvec", r)

    def column_squares(self, weights: Array) -> Array:
        return self._per_column("column_squares", weights)

    def take(self, indices: Array) -> Array:
        (body_rows, shift), d = self.lead.shape, self.shape[1]
        # Every row but the first lies whole in the view, across two of its rows.
        flat = self.body.array.reshape(-1)
        starts = jnp.clip(indices, 1, body_rows - 1).astype(int) * d - shift
        gather = partial(jax.vmap(lambda start: lax.dynamic_slice_in_dim(flat, start, d)), starts)
        is_outer = (indices == 0) | (indices >= body_rows)

        def with_outer_rows() -> Array:
            first = jnp.concatenate([self.lead.array[0], flat[: d - shift]])[None]
            outer = jnp.where(indices[:, None] == 0, first, self.tail.take(indices - body_rows))
            return jnp.where(is_outer[:, None], outer, gather())

        return control.cond(control.in_any_lane(is_outer.any()), with_outer_rows, gather)

    def transpose(self) -> Matrix:
        return Dense(self.take(jnp.arange(self.shape[0])).T)

    def to_host(self, rows: np.ndarray | slice) -> np.ndarray:
        indices = np.arange(self.shape[0])[rows] if isinstance(rows, slice) else rows
        num_top, width = self.lead.shape
        top, past = np.minimum(indices, num_top - 1), indices >= num_top
        parts = [self.lead.array[top], self.body.array[top, :-width]]
        taken = np.concatenate(parts, axis=1, dtype=np.float64)
        taken[past] = self.tail.array[indices[past] - num_top]
        return taken
