"""Pads small data to a few shapes, because a new shape takes seconds to compile.

Added rows have zero weight. Added columns are zero, so a positive `l2` keeps their coefficients
at zero; without one they would make the problem singular, and none are added.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jsketch._matrix import convert

_FEWEST_ROWS, _FEWEST_COLUMNS, _FEWEST_OUTPUTS = 512, 32, 4
# Limits on the padded matrix: 16 MiB, and an exact factor that takes hundredths of a second.
_MOST_ENTRIES, _MOST_FACTOR_COST = 2**21, 2**29
_SPARSE_SIZES_PER_DOUBLING = 4


class Padded(NamedTuple):
    """Features for the solver; `is_small` if they are dense float64 in a standard shape."""

    features: Any
    is_small: bool

    def num_outputs(self, count: int) -> int:
        """How many targets or classes to solve for."""
        return _power_of_two(count, _FEWEST_OUTPUTS) if self.is_small and count > 1 else count


def pad_features(features: Any, l2: float, centering_weights: np.ndarray | None = None) -> Padded:
    """Large features are returned as they are. The weights are given if there is an intercept."""
    n, d = features.shape
    columns = _power_of_two(d, _FEWEST_COLUMNS) if l2 > 0 else d
    rows = _power_of_two(max(n, columns), _FEWEST_ROWS)
    is_sparse = scipy.sparse.issparse(features)
    if rows * columns <= _MOST_ENTRIES and rows * columns**2 <= _MOST_FACTOR_COST:
        dense = features.toarray() if is_sparse else features
        return Padded(zero_pad(dense.astype(np.float64, copy=False), rows, columns), True)
    if is_sparse and l2 > 0 and features.nnz <= _MOST_ENTRIES:
        return Padded(_pad_sparse(features, centering_weights), False)
    return Padded(features, False)


def zero_pad(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _pad_sparse(features: Any, centering_weights: np.ndarray | None) -> Any:
    """The number of stored entries is a shape too: stored zeros in the new columns round it up."""
    n, d = features.shape
    # Wide features are solved in their row space, whose cost is set by the number of rows.
    if n >= d:
        n, features = _round_up(max(n, _round_up(d + 1))), features.copy()
        features.resize(n, d)
    if centering_weights is not None:  # Centring stores some zeros of its own.
        features = convert.with_full_columns(features, zero_pad(centering_weights, n))
    extra = _round_up(features.nnz) - features.nnz
    new_columns = _round_up(d + math.ceil(extra / n)) - d
    columns, rows = np.divmod(np.arange(extra, dtype=np.int32), n)
    zeros = np.zeros(extra, features.dtype)
    filler = scipy.sparse.csr_array((zeros, (rows, columns)), shape=(n, new_columns))
    return scipy.sparse.hstack([features, filler], format="csr")


def _power_of_two(size: int, at_least: int) -> int:
    return max(1 << (size - 1).bit_length(), at_least)


def _round_up(size: int) -> int:
    spacing = max(_power_of_two(size, 1) // (2 * _SPARSE_SIZES_PER_DOUBLING), 1)
    return math.ceil(size / spacing) * spacing
