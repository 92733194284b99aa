"""Standard lengths for small arrays, as a new shape takes seconds to compile."""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jsketch._runtime import device

# Sizes that are a quarter of a doubling apart add 11% on average.
FINE = 4
# Room that may go unused takes at most this fraction of the memory.
_FREE_SHARE = 256


def standard_size(size: int, unit: int, per_doubling: int = 1) -> int:
    """The next multiple of `unit`, among `per_doubling` sizes for each power of two."""
    spacing = max((1 << (size - 1).bit_length()) // (2 * per_doubling), unit)
    return math.ceil(size / spacing) * spacing


def free_room(item_bytes: int, free_bytes: int) -> int:
    """The power of two, at least one, of items that `free_bytes` hold."""
    return 1 << max(
        (min(free_bytes, device.current().memory // _FREE_SHARE) // item_bytes).bit_length() - 1, 0
    )


def zero_pad(array: Any, length: int, fill: int = 0) -> Any:
    """A NumPy or JAX array as the first rows of a longer one of its kind."""
    shape = length, *array.shape[1:]
    if isinstance(array, jax.Array):
        widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
        return lax.pad(array, np.array(fill, array.dtype), widths)
    padded = np.full(shape, fill, array.dtype)
    padded[: len(array)] = array
    return padded


def repeat_last_row(array: Any, length: int) -> Any:
    """As `zero_pad`, with rows that are valid input for any loss and lie where the others do."""
    if isinstance(array, jax.Array):
        return array.take(np.arange(length), axis=0, mode="clip")
    padded = zero_pad(array, length)
    padded[len(array) :] = padded[len(array) - 1]
    return padded
