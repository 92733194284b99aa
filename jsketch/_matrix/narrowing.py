"""Columns that do not survive the conversion to the working precision."""

import os
import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from jsketch._core import StatusWarning

# Rounding of this share of a column's spread moves its coefficient by about the default `tol`.
_LARGEST_ROUNDING = 0.01
# A column that varies by no more than this many roundings of its own type is a constant.
_CONSTANT_ROUNDINGS = 100
_SAMPLED_ROWS, _MOST_NAMED = 64, 5
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn_of_lost_columns(name: str, given: Any, converted: Any) -> None:
    """Names each column whose variation is rounded away, as float32 does to timestamps."""
    is_sparse = scipy.sparse.issparse(converted)
    if converted.dtype != np.float32 or not (is_sparse or isinstance(converted, np.ndarray)):
        return
    exact = scipy.sparse.csr_array(given) if is_sparse else np.asarray(given)
    if np.can_cast(exact.dtype, converted.dtype):
        return
    lost = [j for j in _suspects(exact) if _is_lost(_dense(exact[:, [j]]), converted.dtype)]
    if not lost:
        return
    labels = getattr(given, "columns", None)
    names = [f"column {j}" + ("" if labels is None else f" ({labels[j]!r})") for j in lost]
    more = f" and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
    first = _dense(exact[:, [lost[0]]])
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
    """A few rows clear most columns, since their range can only be less than the column's."""
    sample = exact[:: max(exact.shape[0] // _SAMPLED_ROWS, 1)]
    low, high = _dense(sample.min(axis=0)).ravel(), _dense(sample.max(axis=0)).ravel()
    largest = np.maximum(-low, high)
    spacing = np.spacing(largest.astype(np.float32)).astype(float)
    return np.flatnonzero((largest > 0) & (_LARGEST_ROUNDING * (high - low) < 4 * spacing))


def _is_lost(column: np.ndarray, dtype: np.dtype) -> bool:
    size = np.abs(column).max()
    spread, rounding = np.std(column / size), np.std((column.astype(dtype) - column) / size)
    is_constant = spread <= _CONSTANT_ROUNDINGS * np.finfo(np.float64).eps
    return not is_constant and rounding > _LARGEST_ROUNDING * spread


def _frames_to_caller() -> int:
    frame, count = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, count = frame.f_back, count + 1
    return count
