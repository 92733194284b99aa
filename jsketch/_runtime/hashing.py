"""Hashes, which compile to far less than a JAX key's random numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _mix(bits: Array) -> Array:
    """MurmurHash3's finalizer: every input bit affects every output bit."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


def hashed_uniform(key: Array, stream: Array, counters: Array, dtype: np.dtype) -> Array:
    """Numbers in [0, 1), one for each counter, and unrelated between streams."""
    words = jax.random.key_data(key)
    salt = _mix(_mix(words[0] + stream.astype(jnp.uint32) + 1) ^ words[-1])
    return (_mix(_mix(counters.astype(jnp.uint32)) + salt) >> 8).astype(dtype) * 2.0**-24


def hashed_key(key: Array, data: Array) -> Array:
    """Like `fold_in`, for draws whose flaws could cost only time."""
    first, second = jax.random.key_data(key)[np.array([0, -1])]
    words = _mix(
        jnp.stack([first, second + 1]) + _mix(data.astype(jnp.uint32) ^ _mix(first ^ second))
    )
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fingerprint(tree: Any) -> Array:
    """32 bits that tell pytrees of arrays apart, whatever the order along their first axes."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(tree):
        words = jnp.atleast_1d(_words(leaf))
        words = words.reshape(len(words), words.size // max(len(words), 1))
        odd = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32) | 1
        # Round numbers end in zero bits, which a product alone would keep.
        total += _sum(_mix(_sum((words ^ (words >> 15)) * odd)))
    return total


def _sum(words: Array) -> Array:
    """Along the last axis. XLA splits a plain sum into several kernels, but not a pair of them."""
    zeros = (np.uint32(0),) * 2
    add, xor = lax.reduce(
        (words, words), zeros, lambda a, b: (a[0] + b[0], a[1] ^ b[1]), [words.ndim - 1]
    )
    return add + (xor >> 7)


def _words(leaf: Array) -> Array:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
    return leaf.astype(jnp.uint32)
