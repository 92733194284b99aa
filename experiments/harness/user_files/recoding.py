"""Turns a column into features: numbers, booleans, dates or categories; or leaves it out."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.harness.errors import InputError
from experiments.harness.user_files import dates, numbers
from experiments.harness.user_files.table import Table, check_size, name_key, unnamed

MAX_CATEGORIES = 100
DATE_REMARK = "years since its earliest date"
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_IDENTIFIER_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|uuid|guid))$|[a-z](?:Id|ID)$")
# These name an identifier only if its values hardly ever repeat.
_LABEL_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:no|nr|number|key|code|ref|sku|phone|address)\.?$|#$|^id[\W_]"
    r"|^(?:index|unnamed: \d+|(?:user|customer|order|item|product)id)$)"
    r"|[a-z](?:No|Number|Key|Code)$"
)
# These count up row by row too, and are real features.
_TIME_NAME = re.compile(r"year|month|week|day|time|(?<![a-z])age", re.IGNORECASE)
_CODE = re.compile(r"[A-Z]{2,5}")
_FEWEST_NUMBERED_ROWS, _MOST_LABELS_WITH_DIGITS, _DISTINCT_SHARE = 50, 10, 0.95
_WITH_UNIT = re.compile(
    rf"[-+−(]?(?:[^\w\s#]|[A-Z]{{3}} |{numbers.UNIT})? ?[-+−]?\d[\d.,' ]*(?:\D{{1,6}}[23]?)?"
)


class Recoded(NamedTuple):
    """What a column became.

    Attributes:
        values: `[rows, features]`, NaN where the cell is missing.
        names: One for each feature; none if the column is left out.
        remark: Why it is left out, or how to read its features.
        strays: The rows whose text does not fit the rest of the column.
    """

    values: np.ndarray
    names: list[str]
    remark: str = ""
    strays: np.ndarray = np.zeros(0, int)


def as_target(table: Table, column: int) -> Recoded:
    """Numbers, or booleans as 0 and 1."""
    values, name = table.values[:, [column]], table.names[column]
    if (cells := table.texts.get(column)) is None:
        unit = table.units.get(column)
        remark = "fractions, with 5% as 0.05" if unit == "%" else f"amounts in {unit}"
        return Recoded(values, [name], remark if unit else "")
    is_text = np.isnan(values[:, 0]) & ~_each(numbers.is_missing, cells)
    truths = np.array([_BOOLEANS.get(cell.lower(), np.nan) for cell in cells])
    if 2 * np.isfinite(truths).sum() < is_text.sum() or not _only_bits(values):
        return Recoded(values, [name], strays=np.flatnonzero(is_text))
    values = np.where(is_text, truths, values[:, 0])[:, None]
    return Recoded(values, [name], "0 or 1", np.flatnonzero(is_text & np.isnan(truths)))


def as_features(table: Table, column: int, is_kept: bool, date_order: str | None) -> Recoded:
    """With `is_kept`, it is not taken for an identifier or free text."""
    values, name, cells = table.values[:, column], table.names[column], table.texts.get(column)
    nothing = np.zeros((len(values), 0))
    if not is_kept and _is_identifier(table, column):
        return Recoded(nothing, [], "an identifier")
    if cells is None and (years := dates.from_numbers(values)) is not None:
        return Recoded(years[:, None], [name], DATE_REMARK)
    plain = as_target(table, column)
    if cells is None or not plain.strays.size:
        return plain

    present = ~_each(numbers.is_missing, cells)
    if 2 * _each(dates.is_date, cells).sum() > present.sum():
        try:
            years = dates.years_since_first(cells, date_order)
        except InputError as error:
            raise InputError(f"in {table.describe(column)}, {error}") from error
        strays = np.flatnonzero(present & np.isnan(years))
        if 2 * len(strays) <= present.sum():
            return Recoded(years[:, None], [name], DATE_REMARK, strays)
    if _holds_numbers(cells[present]):
        return plain

    # Among categories, "none" is one of them, and so is NA among codes like EU.
    if is_kept or _each(lambda cell: bool(_CODE.fullmatch(cell)), cells[present]).any():
        present |= cells == "NA"
    present |= _each(lambda cell: cell.lower() == "none", cells)
    codes, _ = pd.factorize(pd.Series(_each(name_key, cells, object)).where(present), sort=True)
    count = codes.max() + 1
    # A tiny table may have two labels with a row each, but two remarks among blanks are text.
    is_varied = count > present.sum() / 2 and (count > 2 or present.mean() < 0.5)
    if not is_kept and (count > MAX_CATEGORIES or is_varied):
        return Recoded(nothing, [], f"an identifier or free text, with {count:,} different values")
    check_size(len(codes), count)
    indicators = np.where(present[:, None], codes[:, None] == np.arange(count), np.nan)
    return Recoded(indicators, [f"{name}={cells[row]}" for row in (indicators == 1).argmax(axis=0)])


def _each(function: Callable[[str], Any], cells: np.ndarray, dtype: type = bool) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct], dtype)[codes]


def _only_bits(values: np.ndarray) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _is_identifier(table: Table, column: int) -> bool:
    """By its name, or as whole numbers that leave no gap and never repeat."""
    name, values = table.names[column], table.values[:, column]
    known = values[np.isfinite(values)]
    if (known % 1).any():
        return False
    if _IDENTIFIER_NAME.search(name):
        return len(np.unique(known)) > 2 or not known.size
    if len(values) < _FEWEST_NUMBERED_ROWS or _TIME_NAME.search(name):
        return False
    # pandas writes its index with no name, and a filter leaves gaps in it.
    is_index = name == unnamed(0) and table.names[-1] != unnamed(len(table.names) - 1)
    if (is_index and known.size) or _LABEL_NAME.search(name):
        return len(pd.unique(table.texts.get(column, known))) >= _DISTINCT_SHARE * len(values)
    return len(known) >= _FEWEST_NUMBERED_ROWS and bool((np.diff(np.sort(known)) == 1).all())


def _holds_numbers(cells: np.ndarray) -> bool:
    """Whether numbers, perhaps with units, are half of its cells or of its different values."""
    distinct, first = np.unique(cells, return_index=True)
    is_number = _each(numbers.is_number, cells)
    # A few labels such as 1st, 2nd and 3rd are categories.
    if len(distinct) > _MOST_LABELS_WITH_DIGITS:
        is_number = is_number | _each(lambda cell: bool(_WITH_UNIT.fullmatch(cell)), cells)
    return bool(max(is_number.mean(), is_number[first].mean()) >= 0.5)
