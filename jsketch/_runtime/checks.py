"""Checks on arguments whose shape, type or value is known before anything runs."""

import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jsketch._runtime import compilation, device

_LARGEST_COUNT = 2**31 - 2**20
_LARGEST_FETCH_BYTES = 2**26


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that the program is built around, and so cannot be traced."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} shapes the program, so under jit it must be a static argument.")
    try:
        value = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        found = f"an array of shape {value.shape}" if getattr(value, "ndim", 0) else repr(value)
        raise TypeError(f"{name} must be an integer, got {found}.") from None
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if value > _LARGEST_COUNT:
        raise ValueError(f"{name}={value} is over the limit of {_LARGEST_COUNT} (32-bit indices).")
    return value


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def key(value: Any) -> Array:
    """A typed key, from either kind of JAX key."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return value
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(value)
    raise TypeError(
        f"key must be one JAX random key, such as jax.random.key(0), got {type(value).__name__}"
        + (f" of shape {shape}; use jax.vmap for several keys." if shape else ".")
    )


def known(value: Any) -> np.ndarray | None:
    """The value in NumPy if it is cheap to look at now; otherwise a status checks it later."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array):
        if not (value.is_fully_addressable or value.is_fully_replicated):
            return None
        on_host = value.is_fully_replicated and next(iter(value.devices())).platform == "cpu"
        if value.nbytes > _LARGEST_FETCH_BYTES and not on_host:
            return None
    return np.asarray(value)


def visible(value: Any) -> Any:
    """As `known`, but outside `jit` an accelerator's array is looked at where it lies."""
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    if is_concrete and value.ndim and device.keeps(value) and not compilation.is_traced(value):
        return value
    return known(value)


def working_dtype(dtype: Any) -> np.dtype:
    """float32 for narrow floats; otherwise float64 where JAX has it enabled."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def real_array(name: str, value: Any, dtype: Any = None, *, copy: bool = True) -> Any:
    """A finite floating-point array, left on the host if that is where it is.

    JAX may read a NumPy array after a call has returned, so by default this is a copy.
    """
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} must be dense: only features may be sparse.")
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = _numeric(name, value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got {value.dtype}.")
    dtype = dtype or working_dtype(value.dtype)
    if isinstance(value, np.ndarray) and (copy or value.dtype != dtype):
        with np.errstate(over="ignore"):
            value = value.astype(dtype)
        value.flags.writeable = False  # So it need not be copied again.
    # A weak type would compile the same program again.
    elif value.dtype != dtype or getattr(value, "weak_type", False):
        with jax.ensure_compile_time_eval():
            value = value.astype(dtype)
    _require_finite(name, visible(value))
    return value


def _numeric(name: str, value: Any) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them, or drop their rows.")
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            # Data frames with mixed or nullable columns arrive as objects.
            is_pandas = hasattr(value, "to_numpy") and hasattr(value, "isna")
            array = value.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}.")
    return array


def _require_finite(name: str, array: Any) -> None:
    if array is None or array.size == 0:
        return
    with np.errstate(all="ignore"):
        # A product scans a large matrix at memory speed, and makes no copy of it.
        totals = array @ np.ones(array.shape[1], array.dtype) if array.ndim == 2 else array
    xp = array.__array_namespace__()
    if not xp.isfinite(totals).all() and not (finite := xp.isfinite(array)).all():
        index = tuple(map(int, np.unravel_index(np.argmin(np.asarray(finite)), array.shape)))
        where = f" at index {list(index)}" if index else ""
        raise ValueError(
            f"{name} must be finite in {array.dtype}, but has NaN or inf: {array[index]}{where}."
        )


def nonnegative(name: str, value: Any, dtype: Any, shape: tuple[int, ...] = ()) -> Any:
    array = real_array(name, value, dtype)
    if array.shape != shape:
        expected = f"have shape {shape}" if shape else "be a single number"
        raise ValueError(f"{name} must {expected}, got shape {array.shape}.")
    if (values := visible(array)) is not None and (values < 0).any():
        raise ValueError(f"{name} must not be negative, got {values.min()}.")
    return array
