"""Reads dates with pandas, without guessing which of day, month and year comes first."""

import re
import warnings

import numpy as np
import pandas as pd

from experiments.harness.errors import InputError

ORDERS = ("day-first", "month-first", "year-first")
# pandas would also make a date of "1st", "May" or "10:30", so a cell must show a year and more.
_PART = r"(?:\d\d?(?:st|nd|rd|th)?[ ,./-]+|\d{0,2}[a-z]{3,9}[ ,./-]*)"
_DATE = re.compile(
    rf"(?:{_PART}{{1,3}}\d{{4}}|{_PART}{{2,3}}\d\d|\d{{4}}[./-]{_PART}\d\d?|\d{{4}}-(?:0\d|1[012]))"
    r"(?:,?[ T]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
# Over a longer span, another choice of centuries could bring the dates closer together.
_MOST_YEARS_WITHOUT_CENTURY = 50


def is_date(cell: str) -> bool:
    """Whether it has the form of one."""
    return bool(_DATE.fullmatch(cell))


def from_numbers(values: np.ndarray) -> np.ndarray | None:
    """The years since the first, if every number is a date like 20240321."""
    known = values[~np.isnan(values)]
    if not ((known > 19e6) & (known < 21e6) & (known == known.round())).all():
        return None
    times = pd.to_datetime(pd.Series(values).map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    return _years(times).to_numpy() if times.count() == len(known) else None


def years_since_first(cells: np.ndarray, order: str | None) -> np.ndarray:
    """Returns NaN for a cell that is no date."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series([cell if is_date(cell) else "" for cell in distinct], dtype=object)
    is_open = texts.str.match(r"\d\d?[./-] ?\d\d?[./-]")
    times = _read(texts[~is_open], "month-first")
    years = _years(pd.concat([times, _read_in_one_order(texts[is_open], order)]).sort_index())
    short = years[~texts.str.match(r"[^:]*\d{4}")]
    if short.max() - short.min() > _MOST_YEARS_WITHOUT_CENTURY:
        raise InputError(
            f"the century of {texts[short.idxmax()]!r} is in doubt. Write the years with four "
            "digits, or pass --drop COLUMN."
        )
    return years.to_numpy()[codes]


def _years(times: pd.Series) -> pd.Series:
    return (times - times.min()) / pd.Timedelta(days=365.25)


def _read_in_one_order(texts: pd.Series, order: str | None) -> pd.Series:
    """The order that fits the most cells, if there is only one."""
    readings = {}
    for name in [order] if order else ORDERS:
        times = _read(texts, name)
        # Where a date does not exist in the order asked for, pandas takes another.
        first = getattr(times.dt, name.removesuffix("-first")) % 100
        readings[name] = times.where(first == texts.str.extract(r"(\d+)")[0].astype(float))
    best, *others = sorted(readings, key=lambda name: -readings[name].count())
    times = readings[best]
    for other in others:
        rival = readings[other]
        # Days spread over a month, and years seldom do.
        is_likely = other != "year-first" or rival.max() - rival.min() < times.max() - times.min()
        if is_likely and rival.count() == times.count() and not rival.equals(times):
            raise InputError(
                f"{texts[rival != times].iloc[0]!r} could have the {best.removesuffix('-first')} "
                f"or the {other.replace('-', ' ')}. Pass --dates {best} or --dates {other}."
            )
    return times


def _read(texts: pd.Series, order: str) -> pd.Series:
    first = {"dayfirst": order == "day-first", "yearfirst": order == "year-first"}
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True, **first)
