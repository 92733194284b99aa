"""Reads numbers, money and percentages. Babel reads the digits and checks their grouping."""

import contextlib
import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from babel import Locale
from babel.numbers import list_currencies, parse_decimal

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "--", "."}
# For each decimal mark, a locale that has it and the mark that groups its digits.
_LOCALES = {"point": (Locale("en"), ","), "comma": (Locale("de"), ".")}
UNIT = (
    r"(?=\D)(?:%|[A-Z]{0,3}[$¢-¥฿\u20a0-\u20c0円元]|(?:Rs|Rp|RM|[Kk]r|Fr|Ft|zł|Kč|lei|руб)\.?|"
    rf"{'|'.join(sorted(list_currencies()))})"
)
_AMOUNT = re.compile(
    rf"(?:(?P<outside>{UNIT})\s*(?=\())?(?P<bracket>\()?(?P<sign>[-+])?(?:(?P<before>{UNIT})\s*(?P<late_sign>[-+])?)?"
    r"(?P<digits>(?i:[.,]?\d(?:[\d.,]|[\s'’]\d)*(?:e[-+]?\d+)?|inf|infinity))"
    rf"(?:\s*(?P<after>{UNIT}))?(?(bracket)\))"
)
_SPACE = re.compile(r"[\s'’]")
# Has a mark, and is not like 1,234, which fits both.
_TELLING = re.compile(r"(?!\D*[1-9]\d{0,2}[.,]\d{3}\D*$).*[.,]")
_SAMPLE_SIZE = 1_000


class Parsed(NamedTuple):
    """A table of strings, read as numbers.

    Attributes:
        values: NaN where there is no number. A percentage is a fraction, as in a spreadsheet.
        units: Each number's currency or percent sign, or "".
        is_text: Whether each cell holds text.
        is_doubtful: Whether each cell's decimal mark is in doubt.
        doubt: Why.
    """

    values: np.ndarray
    units: np.ndarray
    is_text: np.ndarray
    is_doubtful: np.ndarray
    doubt: str


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def parse(cells: np.ndarray, decimal: str | None, delimiter: str) -> Parsed:
    """Reads trimmed strings with one decimal mark throughout: `decimal`, or else the commoner."""
    codes, distinct = pd.factorize(cells.ravel())
    codes = codes.reshape(cells.shape)
    mark, proof = (decimal, "") if decimal else _commoner_mark(cells)
    values, units = np.frompyfunc(_read, 2, 2)(distinct, mark)
    values = values.astype(float)
    is_unread = np.isnan(values) & ~np.frompyfunc(is_missing, 1, 1)(distinct).astype(bool)
    is_doubtful = np.zeros(len(distinct), bool)
    if proof:
        is_doubtful[is_unread] = list(map(is_number, distinct[is_unread]))
    elif not decimal:
        # A point is decimal, except in money and among semicolons; a comma after $ or £ never is.
        is_doubtful[:] = [
            bool(re.match(r"[^$£¥₹]*,", cell))
            or ("." in cell.replace(unit, "") and (delimiter == ";" or unit not in ("", "%")))
            for cell, unit in zip(distinct, units, strict=True)
        ]
        is_doubtful &= ~np.isnan(values)
    values[is_doubtful & is_unread] = 0  # The doubt is the one problem to report.
    doubt = f"and {proof!r} have two decimal marks" if proof else "could have decimals or thousands"
    is_text = is_unread & ~is_doubtful
    return Parsed(values[codes], units[codes], is_text[codes], is_doubtful[codes], doubt)


def _read(cell: str, mark: str) -> tuple[float, str]:
    """The number, or NaN, and its unit."""
    locale, grouping = _LOCALES[mark]
    if match := _AMOUNT.fullmatch(cell.replace("−", "-")):
        with contextlib.suppress(ValueError, ArithmeticError):
            number = parse_decimal(_SPACE.sub(grouping, match["digits"]), locale, strict=True)
            unit = "".join(filter(None, match.group("outside", "before", "after")))
            sign = match["sign"] or match["late_sign"] or match["bracket"] or "+"
            value = float(number / 100 if unit == "%" else number)
            return value if sign == "+" else -value, unit
    return math.nan, ""


def _commoner_mark(cells: np.ndarray) -> tuple[str, str]:
    """Also returns a cell that needs it, or "" if there is none."""
    # A number among free text says nothing of the others.
    columns = np.frompyfunc(is_text, 1, 1)(cells[: _SAMPLE_SIZE // 10]).mean(axis=0) <= 0.5
    needs: dict[str, list[str]] = {mark: [] for mark in _LOCALES}
    for cell in itertools.islice(filter(_TELLING.match, cells[:, columns].flat), _SAMPLE_SIZE):
        if len(marks := _marks(cell)) == 1:
            needs[marks[0]].append(cell)
    mark = max(needs, key=lambda mark: len(needs[mark]))
    return mark, next(iter(needs[mark]), "")


def _marks(cell: str) -> list[str]:
    return [mark for mark in _LOCALES if not math.isnan(_read(cell, mark)[0])]
