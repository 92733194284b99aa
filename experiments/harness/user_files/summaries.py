"""Finds the rows that sum up other rows: totals, subtotals and averages."""

import re

import numpy as np

_FEWEST_SUMMED, _FEWEST_STEPS, _FOOTER_ROWS = 4, 10, 6
_ROUNDING, _TOWERING = 1e-3, 3
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|median|count|avg|std?\.? ?(dev)?)\W*", re.I)


def find(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns whether each row is a summary, or a footnote under one."""
    has_number = np.isfinite(values).any(axis=1)
    rows = np.flatnonzero(has_number)
    with np.errstate(all="ignore"):
        while len(rows) > _FEWEST_SUMMED and (found := _by_numbers(values[rows])):
            rows = np.delete(rows, found)
    is_summary = has_number.copy()
    is_summary[rows] = False

    # At the foot a label will do, since a total may cover rows that the file lacks.
    for row in range(len(cells) - 1, max(0, len(cells) - 1 - _FOOTER_ROWS), -1):
        labels = cells[:, (cells[row] != "").argmax()]
        if is_summary[row] or (_TOTAL.fullmatch(labels[row]) and labels[row] not in labels[:row]):
            is_summary[row:] = True
        elif has_number[row] and not _STATISTIC.fullmatch(labels[row]):
            break
    return is_summary


def _by_numbers(values: np.ndarray) -> list[int]:
    ordered = np.sort(np.nan_to_num(values), axis=0)
    # In 1, 2, 4, 8, … each term nearly adds up those before it.
    columns = ordered[-1] != 2 * ordered[-2]
    # Small counts often add up by chance, so a total must be many of its column's steps.
    steps = np.diff(ordered[:, columns], axis=0, prepend=0)
    floors = _FEWEST_STEPS * np.min(abs(steps), axis=0, where=steps != 0, initial=np.inf)
    values = values[:, columns]
    return (
        _grand_total(values, floors)
        or _subtotals(values, floors)
        or [len(values) - 1 - row for row in _subtotals(values[::-1], floors)]
        or _average(values)
    )


def _adds_up(
    rows: np.ndarray, sums: np.ndarray, counts: np.ndarray, tops: np.ndarray
) -> np.ndarray:
    """Whether most of each row's numbers are sums or means, with a sum among them above `tops`."""
    is_sum, is_mean = (abs(rows - x) < _ROUNDING * abs(x) for x in (sums, sums / counts))
    is_telling = np.isfinite(rows) & (sums != 0)
    is_most = 2 * (is_sum | is_mean).sum(axis=1) > is_telling.sum(axis=1)
    return is_most & (is_sum & (abs(rows) > tops)).any(axis=1)


def _grand_total(values: np.ndarray, floors: np.ndarray) -> list[int]:
    """A row anywhere that adds up the others, or half of them where subtotals are the rest."""
    known = np.nan_to_num(values)
    others, counts = known.sum(axis=0) - known, np.isfinite(values).sum(axis=0) - 1
    tops = np.maximum(np.sort(abs(known), axis=0)[-2], floors)
    is_total = _adds_up(values, others, counts, tops)
    if len(values) > 2 * _FEWEST_SUMMED:
        # Beside rates and medians, one sum that towers over its column is enough.
        is_sum = abs(values - others) < _ROUNDING * abs(others)
        is_total |= (is_sum & (abs(values) > _TOWERING * tops)).any(axis=1)
        is_total |= _adds_up(values, others / 2, counts, tops)
    return list(np.flatnonzero(is_total))


def _subtotals(values: np.ndarray, floors: np.ndarray) -> list[int]:
    """Rows that each add up the run above them. Chance does that too, but not down to the foot."""
    found: list[int] = []
    start = 0
    while start > 2 * len(found) - _FOOTER_ROWS:  # Runs of one row may be mere repeats.
        above = np.nan_to_num(values[start:-1])
        counts = np.isfinite(values[start:-1]).cumsum(axis=0)
        tops = np.maximum(np.maximum.accumulate(abs(above)) * (1 - _ROUNDING), floors)
        is_total = _adds_up(values[start + 1 :], above.cumsum(axis=0), counts, tops)
        if not is_total.any():
            break
        found.append(start + 1 + int(is_total.argmax()))
        start = found[-1] + 1
    is_enough = start - 2 * len(found) >= _FEWEST_SUMMED - 1
    return found if is_enough and len(values) - start < min(_FOOTER_ROWS, start / 2) else []


def _average(values: np.ndarray) -> list[int]:
    """A row at the foot whose numbers, two or more, are all the means of those above."""
    for row in range(max(2 * _FEWEST_SUMMED, len(values) - _FOOTER_ROWS), len(values)):
        above = np.ma.masked_invalid(values[:row])
        misses = abs(values[row] - above.mean(axis=0)) / abs(above.anom(axis=0)).mean(axis=0)
        if misses.count() > 1 and misses.max() < 5 * _ROUNDING:
            return [row]
    return []
