"""What every representation of the features provides."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import control, device

T = TypeVar("T")


def fold_blocks(
    length: int,
    block_size: int,
    body: Callable[[Array, Array, T], T],
    init: T,
    used: Array | None = None,
) -> T:
    """Folds `body(indices, in_range, carry)` over equal blocks of `range(length)`.

    Args:
        used: Ends the range sooner, at run time.
    """
    count, size = device.even_split(length, block_size)
    end = length if used is None else used

    def step(block: Array, carry: T) -> T:
        indices = block * size + jnp.arange(size, dtype=jnp.int32)
        return body(jnp.minimum(indices, end - 1), indices < end, carry)

    return control.fori_loop(count if used is None else device.divided_up(used, size), step, init)


def first_chosen(chosen: Array) -> tuple[Array, Array]:
    """The indices at which `chosen` is true, followed by zeros, and how many they are."""
    length, slots = len(chosen), ops.running_sum(chosen.astype(jnp.int32))
    indices, places = jnp.arange(length, dtype=jnp.int32), jnp.where(chosen, slots - 1, length)
    return jnp.zeros_like(indices).at[places].set(indices, mode="drop"), slots[-1]


def fold_chosen(chosen: Array, block_size: int, body: Callable[[Array, Array, T], T], init: T) -> T:
    """`fold_blocks` over the indices at which `chosen` is true, in as many trips as they need."""
    (order, count), size = first_chosen(chosen), min(block_size, len(chosen))

    def step(block: Array, carry: T) -> T:
        positions = block * size + jnp.arange(size, dtype=jnp.int32)
        return body(order[positions], positions < count, carry)

    return control.fori_loop(device.divided_up(count, size), step, init)


def rows_per_block(width: int, fewest: int = 1) -> int:
    """How many rows of this width make a temporary of the size that suits the device."""
    return max(device.lane_entries() // width, fewest)


class Matrix(abc.ABC):
    """An n × d matrix. The defaults suit any representation that can produce dense rows."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def is_sparse(self) -> bool:
        return False

    @property
    def num_entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def local(self) -> "Matrix":
        """On a device, where the arrays of a sharded matrix are those of one block."""
        return self

    def full_columns(self) -> Array:
        """Which columns have an entry stored in every row."""
        return jnp.ones(self.shape[1], bool)

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x, for x of shape [d, k]."""

    @abc.abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Aᵀ r, for r of shape [n, k]."""

    @abc.abstractmethod
    def take(self, indices: Array) -> Array:
        """The given rows, dense."""

    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ aᵢⱼ² for each column j."""

    @abc.abstractmethod
    def row_squares(self, weights: Array) -> Array:
        """Σⱼ weightsⱼ aᵢⱼ² for each row i."""

    @abc.abstractmethod
    def transpose(self) -> "Matrix": ...

    @abc.abstractmethod
    def to_host(self, rows: np.ndarray | slice) -> Any:
        """These rows in float64, dense or CSR, from a copy of `self` whose leaves are NumPy's."""

    def padded(self, num_rows: int) -> "Matrix":
        """With more rows, outside `jit`."""
        raise NotImplementedError

    def combine_rows(self, indices: Array, coefficients: Array) -> Array:
        """coefficientsᵀ A[indices], for a run of consecutive indices."""
        return ops.inner(coefficients, self.take(indices))

    def compact_rows(self, indices: Array, factors: Array) -> Any:
        """The given rows times their factors, as an array or as `OuterRows`."""
        return factors[:, None] * self.take(indices)

    def column_support(self, weights: Array) -> Array:
        """For each column, the sum of the weights [n, k] over the rows where it is not zero."""

        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            is_set = (self.take(indices) != 0) & in_range[:, None]
            return total + ops.inner(weights[indices], is_set.astype(self.dtype)).T

        zeros = jnp.zeros((self.shape[1], weights.shape[1]), self.dtype)
        return fold_blocks(self.shape[0], rows_per_block(self.shape[1]), add_block, zeros)

    def add_rows(self, into: Array, buckets: Array, values: Array) -> Array:
        """Adds values[i, t] · aᵢ to into[buckets[i, t]], for every i and t."""

        def add_block(indices: Array, in_range: Array, total: Array) -> Array:
            block = jnp.where(in_range[:, None], self.take(indices), 0)
            for places, factors in zip(buckets[indices].T, values[indices].T, strict=True):
                total = total.at[places].add(factors[:, None] * block)
            return total

        width = self.shape[1] * buckets.shape[1]
        return fold_blocks(self.shape[0], rows_per_block(width), add_block, into)

    def direct_gram(self, weights: Array, chosen: Array | None) -> Array | None:
        """Aᵀ diag(weights) A over the `chosen` rows, if dense blocks of them would cost more."""
        return None

    @property
    def has_blocked_gram(self) -> bool:
        """Whether it has no `direct_gram`."""
        return self.gram_cost == float(self.shape[0]) * self.shape[1] ** 2

    @property
    def gram_cost(self) -> float:
        """The cost of the whole Gram matrix, in dense multiply-adds."""
        return float(self.shape[0]) * self.shape[1] ** 2
