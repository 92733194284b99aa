"""The one crossing from device arrays to the NumPy samplers and back.

64-bit values cross as pairs of 32-bit words. The callback runs on another thread, which does
not see a caller's `enable_x64` context and would truncate them, and this lets float64 state
rest on a device that has no float64.
"""

import dataclasses
import hashlib
import logging
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jsketch._core import control
from jsketch._core.status import Status, fail_if

_logger = logging.getLogger("jsketch")
_MOST_PENDING = 4


def words(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """Describes a 64-bit result that stays opaque on the device."""
    return jax.ShapeDtypeStruct((*shape, 2), np.uint32)


def to_words(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint32).reshape(*array.shape, 2)


def from_words(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(array).view(dtype)[..., 0]


def seeds(keys: Array) -> Array:
    """One 64-bit seed for each key, as words."""
    return jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys)


@dataclasses.dataclass
class _SharedCall:
    remaining: int
    result: Any = None
    lock: Any = dataclasses.field(default_factory=threading.Lock)


def shared(function: Callable[..., Any], replicas: int) -> Callable[..., Any]:
    """Runs `function` once for every `replicas` calls with equal arguments.

    Devices that hold the same matrix thus share its decomposition with no collective, which
    would grow with the number of rows. A result is dropped when the last of them has taken it.
    """
    if replicas == 1:
        return function
    pending: dict[bytes, _SharedCall] = {}
    lock = threading.Lock()

    def call_once(*args: Any) -> Any:
        hasher = hashlib.blake2b()
        for leaf in jax.tree.leaves(args):
            hasher.update(np.ascontiguousarray(leaf).data)
        digest = hasher.digest()
        with lock:
            call = pending.pop(digest, None) or _SharedCall(replicas)
            call.remaining -= 1
            if call.remaining:
                pending[digest] = call
            # Devices whose rounding differs never come for each other's results.
            if len(pending) > _MOST_PENDING:
                del pending[next(iter(pending))]
        with call.lock:
            if call.result is None:
                call.result = function(*args)
            return call.result

    return call_once


def _cross(function: Callable[..., Any], results: Any, *args: Array) -> Any:
    """`pure_callback`, but on CPU straight on the program's buffers.

    There `pure_callback` copies large arguments on the threads that run the devices. In JAX 0.10
    it waits forever once every device is in a callback.
    """

    def in_place(_: Any, outputs: Any, *buffers: Any) -> None:
        views = [np.asarray(buffer).view() for buffer in buffers]
        for view in views:
            view.flags.writeable = False
        jax.tree.map(
            lambda out, value: np.copyto(np.asarray(out), value), outputs, function(*views)
        )

    return lax.platform_dependent(
        *args,
        cpu=buffer_callback(in_place, results, vmap_method="sequential"),
        default=lambda *args: jax.pure_callback(function, results, *args, vmap_method="sequential"),
    )


def call_host(function: Callable[..., Any], results: Any, *args: Any) -> tuple[Any, Array]:
    """Returns `function(*args)`, which has the shapes and types of `results`, and a status."""
    leaves, structure = jax.tree.flatten(control.defines_distribution(args))
    types = [leaf.dtype for leaf in leaves]
    expected, result_structure = jax.tree.flatten(results)

    def on_host(*received: Any) -> tuple[list[np.ndarray], np.ndarray]:
        arrays = [
            from_words(np.asarray(array), dtype) if dtype.itemsize == 8 else np.asarray(array)
            for array, dtype in zip(received, types, strict=True)
        ]
        try:
            with np.errstate(all="ignore"):
                values, failed = (
                    jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays))),
                    False,
                )
        except Exception:  # Raising here would poison the runtime, so it becomes a status.
            _logger.debug("The host sampler failed.", exc_info=True)
            values, failed = [np.zeros(spec.shape, spec.dtype) for spec in expected], True
        values = [np.asarray(v, spec.dtype) for v, spec in zip(values, expected, strict=True)]
        return [to_words(v) if v.itemsize == 8 else v for v in values], np.asarray(failed)

    returned, failed = _cross(
        on_host,
        (
            [words(spec.shape) if spec.dtype.itemsize == 8 else spec for spec in expected],
            jax.ShapeDtypeStruct((), bool),
        ),
        *(lax.bitcast_convert_type(a, jnp.uint32) if a.dtype.itemsize == 8 else a for a in leaves),
    )
    values = [
        lax.bitcast_convert_type(value, spec.dtype)
        for value, spec in zip(returned, expected, strict=True)
    ]
    return control.vary(
        (jax.tree.unflatten(result_structure, values), fail_if(failed, Status.SAMPLER_FAILED))
    )
