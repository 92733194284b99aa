"""Columns that do not survive the conversion to the working precision."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jsketch._runtime import StatusWarning

# Rounding of this share of a column's spread moves its coefficient by about the default `tol`.
_LARGEST_ROUNDING = 0.01
# A column that varies by no more than this many roundings of its own type is a constant.
_CONSTANT_ROUNDINGS = 100
_SAMPLED_ROWS, _REFINEMENT, _MOST_NAMED = 64, 16, 5
_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"


def warn(name: str, given: Any, converted: Any) -> None:
    """Names each column whose variation is rounded away, as float32 does to timestamps."""
    is_sparse = scipy.sparse.issparse(converted)
    if converted.dtype != np.float32 or not (is_sparse or isinstance(converted, np.ndarray)):
        return
    exact = (
        scipy.sparse.csr_array(given)
        if is_sparse
        else np.asarray(given).reshape(len(converted), -1)
    )
    if np.can_cast(exact.dtype, converted.dtype):
        return
    if converted.ndim == 1 and np.array_equal(exact[:, 0], converted):  # As labels and counts are.
        return
    if not (suspects := _suspects(exact)).size:
        return
    columns = scipy.sparse.csc_array(exact[:, suspects]) if is_sparse else exact[:, suspects]
    parts = {j: _damaged_part(_dense(columns[:, [i]])) for i, j in enumerate(suspects)}
    if not (lost := [j for j, part in parts.items() if part.size]):
        return
    labels = getattr(given, "columns", None)
    names = [f"column {j}" + ("" if labels is None else f" ({labels[j]!r})") for j in lost]
    more = f" and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
    first = parts[lost[0]]
    warnings.warn(
        f"The cast of {name} from {exact.dtype} to float32 loses the variation of "
        f"{', '.join(names[:_MOST_NAMED])}{more}: values near {first.mean():.6g} that spread by "
        f"{first.std():.2g} need more digits. Subtract a typical value or rescale first, or set "
        "jax_enable_x64.",
        StatusWarning,
        stacklevel=_frames_to_caller(),
    )


def _dense(part: Any) -> np.ndarray:
    return np.asarray(part.toarray() if scipy.sparse.issparse(part) else part, np.float64)


def _suspects(exact: Any) -> np.ndarray:
    """A few entries clear most columns: those that they show to be exact, or to vary widely.

    A column that is mostly zero is sampled ever more finely, until enough of the rest is seen.
    """
    stride = max(exact.shape[0] // _SAMPLED_ROWS, 1)
    suspects, rare = _screened(exact[::stride], is_whole=stride == 1, may_be_constant=True)
    while rare.size:
        stride = max(stride // _REFINEMENT, 1)
        more, rarer = _screened(exact[::stride][:, rare], is_whole=stride == 1)
        suspects, rare = np.union1d(suspects, rare[more]), rare[rarer]
    return suspects


def _screened(
    sample: Any, *, is_whole: bool, may_be_constant: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The suspect columns, and those with too few entries in the sample to tell."""
    values, columns = _sorted_entries(sample)
    counts = np.bincount(columns, minlength=sample.shape[1])
    is_seen, found = is_whole | (4 * counts >= _SAMPLED_ROWS), np.flatnonzero(counts)
    starts, counts = (np.cumsum(counts) - counts)[found], counts[found]
    low, high = values[starts + counts // 4], values[starts + 3 * counts // 4]
    spacing = np.spacing(np.maximum(-low, high).astype(np.float32)).astype(float)
    is_narrow = _LARGEST_ROUNDING * (high - low) < spacing
    is_narrow &= (high > low) | (may_be_constant & (4 * counts >= sample.shape[0]))
    is_narrow |= np.maximum(-low, high) < np.finfo(np.float32).tiny
    is_rounded = np.bincount(columns, values.astype(np.float32) != values)[found] > 0
    return found[is_narrow & is_rounded & is_seen[found]], np.flatnonzero(~is_seen)


def _sorted_entries(sample: Any) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero values and their columns, by column and then by value."""
    if scipy.sparse.issparse(sample):
        entries = scipy.sparse.coo_array(sample)
        order = np.lexsort((entries.data, entries.col))
        return entries.data[order].astype(float), entries.col[order]
    ordered = np.sort(_dense(sample).T)
    return ordered[ordered != 0], np.nonzero(ordered)[0]


def _damaged_part(column: np.ndarray) -> np.ndarray:
    """The column, or else its bulk without placeholders and outliers, if rounding swamps that."""
    values = column[column != 0]
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    for part in column.ravel(), values[(low <= values) & (values <= high)]:
        size = np.abs(part).max()
        spread, rounding = np.std(part / size), np.std((part.astype(np.float32) - part) / size)
        is_constant = spread <= _CONSTANT_ROUNDINGS * np.finfo(np.float64).eps
        if not is_constant and rounding > _LARGEST_ROUNDING * spread:
            return part
    return values[:0]


def _frames_to_caller() -> int:
    frame, count = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, count = frame.f_back, count + 1
    return count
