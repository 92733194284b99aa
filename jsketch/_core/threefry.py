"""JAX's own random numbers, from a generator that compiles to one kernel.

On CPU JAX runs Threefry's rounds as a loop of several kernels, and a worker has a dozen such
calls. Here too the first entries of a draw never depend on its length, which padding relies on.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.random import define_prng_impl
from jax.interpreters import batching, mlir

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _rounds(key0: Array, key1: Array, counters: Array) -> tuple[Array, Array]:
    schedule = key0, key1, lax.bitwise_xor(lax.bitwise_xor(key0, key1), _PARITY)
    left, right = key0, lax.add(counters, key1)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = lax.add(left, right)
            rotated = lax.bitwise_or(
                lax.shift_left(right, np.uint32(bits)),
                lax.shift_right_logical(right, np.uint32(32 - bits)),
            )
            right = lax.bitwise_xor(left, rotated)
        left = lax.add(left, schedule[(group + 1) % 3])
        right = lax.add(lax.add(right, np.uint32(group + 1)), schedule[(group + 2) % 3])
    return left, right


def _batched(args: Any, axes: Any) -> tuple[Any, tuple[int, int]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    leading = (batching.bdim_at_front(*pair, size) for pair in zip(args, axes, strict=True))
    return _block_p.bind(*leading), (0, 0)


# As a primitive, the rounds are traced once, and not again by each `vmap` around them.
_block_p = Primitive("threefry_block")
_block_p.multiple_results = True
_block_p.def_impl(_rounds)
_block_p.def_abstract_eval(lambda *avals: avals[:2])
batching.primitive_batchers[_block_p] = _batched
mlir.register_lowering(_block_p, mlir.lower_fun(_rounds, multiple_results=True))


def _block(key: Array, counters: Array) -> tuple[Array, Array]:
    return _block_p.bind(*(lax.broadcast(key[i], counters.shape) for i in range(2)), counters)


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _derived(key: Array, counters: Array) -> Array:
    # Or else each number drawn from the new key would compute that key again.
    return lax.optimization_barrier(jnp.stack(_block(key, counters), axis=-1))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _block(key, _counters(shape))
    if width == 64:
        return (left.astype(np.uint64) << np.uint64(32)) | right.astype(np.uint64)
    return (left ^ right).astype(f"uint{width}")


_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: _derived(key, _counters(shape)),
    random_bits=_bits,
    fold_in=lambda key, data: _derived(key, jnp.asarray(data, np.uint32)),
    name="unrolled_threefry",
    tag="fry",
)


def _is_threefry(key: Array) -> bool:
    return jax.random.key_impl(key) in ("threefry2x32", _UNROLLED)


def unrolled(key: Array) -> Array:
    """The same key if it is Threefry's, as JAX's are by default, and otherwise one drawn by it."""
    words = jax.random.key_data(key) if _is_threefry(key) else jax.random.bits(key, (2,), "uint32")
    return jax.random.wrap_key_data(words, impl=_UNROLLED)


def fold_in(key: Array, data: Array) -> Array:
    """`unrolled(jax.random.fold_in(key, data))`."""
    if _is_threefry(key):
        return jax.random.fold_in(unrolled(key), data)
    return unrolled(jax.random.fold_in(key, data))
