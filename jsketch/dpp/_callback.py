"""The one callback, from device arrays to the NumPy samplers and back."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jsketch._runtime import Status, control, fail_if

_logger = logging.getLogger("jsketch")
# Bringing one number from an accelerator takes as long as this many of the host's multiply-adds.
SENDING_COST = 100


def _to_words(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint32).reshape(*array.shape, 2)


def from_words(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(array).view(dtype)[..., 0]


def seeds(keys: Array) -> Array:
    """One 64-bit seed for each key, as words."""
    return jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys)


def _on_buffers(function: Callable[..., Any], results: list[Any], *args: Array) -> list[Array]:
    """On CPU: straight on the program's buffers.

    There `pure_callback` copies large arguments on the threads that run the devices. In JAX 0.10
    it waits forever once every device is in a callback.
    """

    def in_place(_: Any, outputs: Any, *buffers: Any) -> None:
        views = [np.asarray(buffer).view() for buffer in buffers]
        for view in views:
            view.flags.writeable = False
        for output, value in zip(outputs, function(*views), strict=True):
            np.copyto(np.asarray(output), value)

    return buffer_callback(in_place, results, vmap_method="sequential")(*args)


def _by_copies(function: Callable[..., Any], results: list[Any], *args: Array) -> list[Array]:
    """Elsewhere: `pure_callback`, with 64-bit values as pairs of 32-bit words.

    It runs on a thread that does not see a caller's `enable_x64`, and would truncate them.
    """
    types = [arg.dtype for arg in args]

    def on_words(*received: Any) -> list[np.ndarray]:
        arrays = [
            from_words(np.asarray(array), dtype) if dtype.itemsize == 8 else np.asarray(array)
            for array, dtype in zip(received, types, strict=True)
        ]
        return [_to_words(v) if v.itemsize == 8 else v for v in function(*arrays)]

    def as_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array

    shapes = [jax.eval_shape(as_words, spec) for spec in results]
    returned = jax.pure_callback(on_words, shapes, *map(as_words, args), vmap_method="sequential")
    return [
        lax.bitcast_convert_type(value, spec.dtype) if spec.dtype.itemsize == 8 else value
        for value, spec in zip(returned, results, strict=True)
    ]


def _require_cpu_backend() -> None:
    try:
        jax.devices("cpu")
    except RuntimeError:
        platforms = f"{jax.config.values['jax_platforms'] or 'cuda'},cpu"
        raise RuntimeError(
            "Surrogate sketches and dpp.sample draw on the host, which needs JAX's CPU backend. "
            f"Set JAX_PLATFORMS={platforms} before JAX starts, or use a plain sketch."
        ) from None


def call_host(function: Callable[..., Any], results: Any, *args: Any) -> tuple[Any, Array]:
    """Returns `function(*args)`, which has the shapes and types of `results`, and a status."""
    _require_cpu_backend()
    leaves, structure = jax.tree.flatten(control.defines_distribution(args))
    specs, result_structure = jax.tree.flatten((results, jax.ShapeDtypeStruct((), bool)))

    def on_host(*arrays: np.ndarray) -> list[np.ndarray]:
        try:
            with np.errstate(all="ignore"):
                values = [*jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays))), False]
        except Exception:  # Raising here would poison the runtime, so it becomes a status.
            _logger.debug("The host sampler failed.", exc_info=True)
            values = [*(np.zeros(spec.shape) for spec in specs[:-1]), True]
        return [np.asarray(value, spec.dtype) for value, spec in zip(values, specs, strict=True)]

    returned = lax.platform_dependent(
        *leaves,
        cpu=lambda *leaves: _on_buffers(on_host, specs, *leaves),
        default=lambda *leaves: _by_copies(on_host, specs, *leaves),
    )
    values, failed = jax.tree.unflatten(result_structure, returned)
    return control.vary((values, fail_if(failed, Status.SAMPLER_FAILED)))
