"""Reads dates, without guessing which of day and month comes first."""

import re
import warnings

import numpy as np
import pandas as pd

from experiments.harness.errors import InputError

ORDERS = ("day-first", "month-first")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _YEAR, _TIME = r"\d{1,2}(?:st|nd|rd|th)?", r"(?:\d{4}|\d{2})", r"(?:,?[ T]+\d{1,2}:\d\d.*)?"
_EITHER_ORDER = re.compile(rf"(\d{{1,2}})[./-] ?(\d{{1,2}})[./-] ?({_YEAR}{_TIME})")
_PLAIN = re.compile(
    rf"(?:\d{{4}}[./-]\d{{1,2}}[./-]\d{{1,2}}|\d{{4}}-(?:0[1-9]|1[0-2])"
    rf"|(?:{_DAY}[ .-]+)?{_MONTH}[ ,-]+\d{{4}}|{_DAY}[ .-]+{_MONTH}[ ,-]+\d\d"
    rf"|{_MONTH} {_DAY},? {_YEAR}){_TIME}",
    re.IGNORECASE,
)
_YEAR_LENGTH = pd.Timedelta(days=365.25)


def is_date(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _EITHER_ORDER.fullmatch(cell))


def years_since_first(cells: np.ndarray, order: str | None) -> np.ndarray:
    """Returns NaN for a cell that is no date."""
    codes, distinct = pd.factorize(cells)
    matches = [_EITHER_ORDER.fullmatch(cell) for cell in distinct]
    day, month = (1, 2) if (order or _order([m for m in matches if m])) == ORDERS[0] else (2, 1)

    def month_first(cell: str, match: re.Match[str] | None) -> str:
        if match is None:
            return cell if is_date(cell) else ""
        # pandas would swap a month that is too large with the day.
        return f"{match[month]}/{match[day]}/{match[3]}" if int(match[month]) <= 12 else ""

    with warnings.catch_warnings(action="ignore"):
        texts = list(map(month_first, distinct, matches))
        times = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return np.asarray((times - times.min()) / _YEAR_LENGTH, float)[codes]


def _order(matches: list[re.Match[str]]) -> str:
    """The one that more of the dates need."""
    days, months = (sum(int(match[part]) > 12 for match in matches) for part in (1, 2))
    doubtful = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if days == months and doubtful:
        raise InputError(
            f"{doubtful[0]!r} could have the day or the month first. Pass --dates day-first or "
            "--dates month-first."
        )
    return ORDERS[days < months]
