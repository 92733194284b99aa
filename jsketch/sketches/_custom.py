"""A sketch that the caller defines by its product with a dense matrix."""

from collections.abc import Callable, Hashable

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows
from jsketch._runtime import checks, reprs, static
from jsketch.sketches._base import Sketch
from jsketch.sketches._operator import Operator


def custom(size: int, apply: Callable[[Array, Array], Array]) -> Sketch:
    """Your own sketch, of `size` rows. Define `apply` once: a new function is a new program.

    Args:
        apply: `apply(key, M)` returns `S @ M`, [size, k], for a dense `M` of [n, k], written in
            JAX. S must depend on the key and n alone, and should have E[SᵀS] = I. Sparse features
            are made dense for it, and it does not take rows that are sharded.

    Examples:
        >>> import jax
        >>> def count_sketch(key, M):
        ...     bucket_key, sign_key = jax.random.split(key)
        ...     buckets = jax.random.randint(bucket_key, (len(M),), 0, 4)
        ...     signs = jax.random.rademacher(sign_key, (len(M), 1), M.dtype)
        ...     return jax.ops.segment_sum(signs * M, buckets, 4)
        >>> custom(4, count_sketch)
        custom(4, count_sketch)
    """
    size = checks.count("size", size)
    if not callable(apply) or not isinstance(apply, Hashable):
        raise TypeError(
            f"apply must be a hashable function apply(key, M), got {type(apply).__name__}."
        )
    return Custom(size, apply)


class Custom(Sketch):
    size: int
    function: Callable[[Array, Array], Array] = static()

    @property
    def _needs_l2(self) -> bool:
        return False

    def __repr__(self) -> str:
        return reprs.call("custom", self.size, getattr(self.function, "__name__", self.function))

    def prepare(self, rows: Rows, l2: Array) -> None:
        return None

    def sample(self, prepared: None, rows: Rows, key: Array) -> Operator:
        return CustomOperator(key, self)

    def _product(self, key: Array, matrix: Array) -> Array:
        try:
            found = self.function(key, matrix)
        except Exception as error:
            error.add_note(
                f"This is from {self}, called as apply(key, M) with M of shape {matrix.shape}. It "
                "must take them in that order, and use jax.numpy and jax.random, not NumPy."
            )
            raise
        expected = (self.size, matrix.shape[1])
        if (shape := getattr(found, "shape", None)) != expected:
            raise ValueError(
                f"apply of {self} must return S @ M, of shape [size, k] = {expected} for M of "
                f"shape {matrix.shape}, got {type(found).__name__ if shape is None else shape}."
            )
        if not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(f"apply of {self} must return real floats, got {found.dtype}.")
        return jnp.asarray(found, matrix.dtype)


class CustomOperator(Operator):
    key: Array
    sketch: Custom

    def apply(self, rows: Rows, columns: Array) -> Array:
        return self.sketch._product(self.key, jnp.hstack([rows.dense(), columns]))
