"""The standard shapes that small arrays are padded to, as a new one takes seconds to compile."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jsketch._core import device

# Sizes that are a quarter of a doubling apart add 11% on average.
FINE = 4
_FEWEST_ROWS, _FEWEST_COLUMNS = 1024, 32
_ROW_UNIT, _COLUMN_UNIT = 32, 8
# Up to here a fit takes milliseconds, and a size may as well be doubled.
_MOST_COARSE_ENTRIES = 2**17
# Room that may go unused takes at most this fraction of the memory.
_FREE_SHARE = 256


class Extent(NamedTuple):
    """How many of a padded matrix's rows and columns are real. The padding comes last."""

    rows: Any
    columns: Any


def standard_size(size: int, unit: int, per_doubling: int = 1) -> int:
    """The next multiple of `unit`, among `per_doubling` sizes for each power of two."""
    spacing = max((1 << (size - 1).bit_length()) // (2 * per_doubling), unit)
    return math.ceil(size / spacing) * spacing


def free_room(item_bytes: int, free_bytes: int) -> int:
    """The power of two, at least one, of items that `free_bytes` hold."""
    return 1 << max(
        (min(free_bytes, device.current().memory // _FREE_SHARE) // item_bytes).bit_length() - 1, 0
    )


def standard_shape(
    n: int, d: int, *, adds_columns: bool, coarse_rows: bool, coarse_columns: bool
) -> tuple[int, int]:
    """A tall shape stays tall and a wide one wide, since they are solved by different methods."""
    is_wide = n < d
    if coarse_rows:
        rows = standard_size(n, _ROW_UNIT if is_wide else _FEWEST_ROWS)
    else:
        rows = standard_size(n, _ROW_UNIT, FINE)
    least = max(d, rows + 1) if is_wide else d
    if not adds_columns:
        rows, columns = (n if is_wide and rows >= d else rows), d
    elif coarse_columns:
        columns = standard_size(least, _FEWEST_COLUMNS)
    else:
        columns = standard_size(max(least, 2 * _COLUMN_UNIT), _COLUMN_UNIT, FINE)
    if (coarse_rows or coarse_columns) and rows * columns > _MOST_COARSE_ENTRIES:
        fine = {"coarse_rows": False, "coarse_columns": False}
        return standard_shape(n, d, adds_columns=adds_columns, **fine)
    return (rows if is_wide else max(rows, columns)), columns


def least_regularizer(dtype: np.dtype) -> float:
    """What a column of zeros needs, lest its coefficient's system underflow."""
    return float(np.finfo(dtype).tiny) ** 0.5


def zero_pad(array: Any, *shape: int, fill: int = 0) -> Any:
    """A NumPy or JAX array as the corner of a larger one of its kind."""
    if isinstance(array, jax.Array):
        widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
        return lax.pad(array, np.array(fill, array.dtype), widths)
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def repeat_last_row(array: Any, *shape: int) -> Any:
    """As `zero_pad`, with rows that are valid input for any loss and lie where the others do."""
    if isinstance(array, jax.Array):
        return zero_pad(array.take(np.arange(shape[0]), axis=0, mode="clip"), *shape)
    padded = zero_pad(array, *shape)
    padded[len(array) :] = padded[len(array) - 1]
    return padded
