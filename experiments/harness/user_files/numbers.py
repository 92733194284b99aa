"""Reads numbers written with a decimal point or a decimal comma, and grouped digits."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from experiments.harness.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "--", "."}
_OTHER_SPACES = "\u00a0\u202f\u2009'\u2019"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, then the grouping one


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} {_OTHER_SPACES}]\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.IGNORECASE)


_PATTERNS = {mark: _pattern(*symbols) for mark, symbols in _MARKS.items()}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def parse(
    cells: np.ndarray, decimal: str | None, delimiter: str, place: Callable[[int, int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Reads a table of strings with one decimal mark throughout.

    Args:
        cells: The strings, without surrounding spaces.
        decimal: "point", "comma", or None to find out.
        delimiter: What separated the cells, which says how far a mark can be trusted.
        place: Names the cell at a row and column index, for messages.

    Returns:
        The values, NaN where there is no number, and whether each cell holds text.
    """
    codes, distinct = pd.factorize(cells.ravel())
    codes = codes.reshape(cells.shape)
    fits = {
        mark: np.array([bool(pattern.fullmatch(cell)) for cell in distinct])
        for mark, pattern in _PATTERNS.items()
    }

    def example(chosen: np.ndarray) -> str:
        row, column = np.unravel_index(chosen[codes].argmax(), codes.shape)
        return f"{cells[row, column]!r} in {place(int(row), int(column))}"

    decimal = decimal or _decimal_mark(distinct, fits, delimiter, example)
    mark, grouping = _MARKS[decimal]
    plain = str.maketrans(f"{mark}−", ".-", f"{grouping} {_OTHER_SPACES}")
    numeric = fits[decimal]
    values = np.full(len(distinct), np.nan)
    values[numeric] = [float(cell.translate(plain)) for cell in distinct[numeric]]
    text = ~numeric
    text[~numeric] = [not is_missing(cell) for cell in distinct[~numeric]]
    return values[codes], text[codes]


def _decimal_mark(
    cells: np.ndarray,
    fits: dict[str, np.ndarray],
    delimiter: str,
    example: Callable[[np.ndarray], str],
) -> str:
    remedy = "Pass --decimal point or --decimal comma."
    only_point, only_comma = fits["point"] & ~fits["comma"], fits["comma"] & ~fits["point"]
    if only_point.any() and only_comma.any():
        raise InputError(
            f"two decimal marks are in use: {example(only_point)} and {example(only_comma)}. "
            f"{remedy}"
        )
    if only_point.any() or only_comma.any():
        return "point" if only_point.any() else "comma"
    # Only cells like 1,234 and 1.234 are left. Semicolons are the sign of a decimal-comma locale.
    marks = re.compile("[,.]" if delimiter == ";" else ",")
    doubtful = fits["point"] & np.array([bool(marks.search(cell)) for cell in cells])
    if doubtful.any():
        raise InputError(f"{example(doubtful)} could have decimals or thousands. {remedy}")
    return "point"
