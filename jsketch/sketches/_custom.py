"""A sketch that the caller defines by its product with a dense matrix."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core import Status, checks, device, fail_if, first_failure, ok, pytree, reprs, static
from jsketch._matrix import Rows
from jsketch.sketches._base import Drawn, Operator, Sampler, Setting, Sketch

_COPIES = 3
# Some of JAX's samplers take only its own kind of key.
_KEY_KIND = "threefry2x32"


def custom(size: int, apply: Callable[[Array, Array], Array]) -> Sketch:
    """Your own sketch, of `size` rows. Define `apply` once: a new function is a new program.

    Args:
        apply: `apply(key, M)` returns `S @ M`, [size, k], for a dense `M` of [n, k], written in
            JAX. S must depend on the key and n alone, and should have E[SᵀS] = I. Sparse features
            are made dense for it, and it does not take rows that are sharded.

    Examples:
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


@pytree
class Custom(Sketch):
    size: int = static()
    function: Callable[[Array, Array], Array] = static()

    def __repr__(self) -> str:
        return reprs.call("custom", self.size, getattr(self.function, "__name__", self.function))

    def _prepare(self, setting: Setting) -> Sampler:
        rows = setting.rows
        if rows.split:
            raise ValueError(
                f"{self} needs the whole matrix on one device, but the rows are sharded. Build the "
                "problem without sharding; mesh= still spreads the workers over devices."
            )
        dense = jax.ShapeDtypeStruct((rows.num_local, rows.num_columns), rows.dtype)
        what = f"A dense copy of the features for {self}"
        device.require(dense.size * dense.dtype.itemsize, what, "Use a built-in sketch.")

        def draw(key: Array, _: Any) -> Drawn:
            return Drawn(CustomOperator(key, self), self.size, ok())

        program = jax.make_jaxpr(self._product)(setting.key, dense)
        self._require_constants(program.consts)
        sizes = (getattr(v.aval, "size", 0) for step in program.eqns for v in step.outvars)
        largest = max(sizes, default=0)
        if self.size < rows.num_rows and self._ignores_key(dense):
            warnings.warn(
                f"apply of {self} does not use its key, so every worker gets the same S: their "
                "mean is one draw, with a stderr of zero. Draw S from the key with jax.random.",
                RuntimeWarning,
                stacklevel=1,
            )
        return Sampler(draw, self.size, ok(), _COPIES * largest * rows.dtype.itemsize)

    def _require_constants(self, closed_over: list[Any]) -> None:
        """The estimators' rules for `grad` and `vmap` cannot see these. `jit` needs no rule."""
        of_jit = type(jnp.negative(0))  # Under `jit`, even this is traced.
        if any(isinstance(x, jax.core.Tracer) and type(x) is not of_jit for x in closed_over):
            raise TypeError(
                f"apply of {self} closes over a value that grad or vmap is tracing. S must depend "
                "on the key and the number of rows alone."
            )

    def _status_after(self, drawn: Array, product: Array) -> Array:
        """A NaN from the caller's function would otherwise pass for a sketch that is too small."""
        return first_failure(drawn, fail_if(~jnp.isfinite(product).all(), Status.NONFINITE_INPUT))

    def _ignores_key(self, matrix: jax.ShapeDtypeStruct) -> bool:
        """As one that draws from `numpy.random` does: that runs once, while it is traced."""
        key = jax.random.key(0, impl=_KEY_KIND)
        program = jax.make_jaxpr(lambda *inputs: self.function(*inputs))(key, matrix).jaxpr
        return not any(v is program.invars[0] for step in program.eqns for v in step.invars)

    def _product(self, key: Array, matrix: Array) -> Array:
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl=_KEY_KIND)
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


@pytree
class CustomOperator(Operator):
    key: Array
    sketch: Custom

    def apply(self, rows: Rows, columns: Array) -> Array:
        dense = rows.take(jnp.arange(rows.num_local, dtype=jnp.int32))
        return self.sketch._product(self.key, jnp.concatenate([dense, columns], axis=1))
