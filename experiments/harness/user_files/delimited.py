"""Reads CSV and TSV text, finding its delimiter and its header."""

import io
import re

import clevercsv
import numpy as np
import pandas as pd

from experiments.harness.errors import InputError
from experiments.harness.user_files import numbers, summaries
from experiments.harness.user_files.table import Table, check_size, listed, name_key, unnamed

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 100_000


def read(
    text: str,
    target: str | None,
    header_row: int | None,
    delimiter_name: str | None,
    decimal: str | None,
) -> Table:
    """Returns the table in `text`. Whatever is None is detected; `target` helps find the header."""
    # Excel's "sep=;" line and the "#" before NumPy's header go, but rows keep their numbers.
    text = re.sub(r'\A"?sep=.\W*?$|\A# ', "", text, flags=re.MULTILINE)
    delimiter = DELIMITERS[delimiter_name] if delimiter_name else _find_delimiter(text)
    return from_cells(_split(text, delimiter), target, header_row, decimal, delimiter)


def from_cells(
    cells: np.ndarray,
    target: str | None,
    header_row: int | None,
    decimal: str | None,
    delimiter: str = ",",
) -> Table:
    """Returns the table in a grid of trimmed strings."""
    filled = (cells != "").any(axis=1)
    if not filled.any():
        raise InputError("every cell is empty.")
    cells, rows = cells[filled], np.flatnonzero(filled) + 1
    header, first = (
        _find_header(cells, rows, target) if header_row is None else _at(rows, header_row)
    )
    if first == len(rows):
        raise InputError("there are no rows of data under the header.")
    notes = []
    if skipped := [str(row) for row in rows[: first if header is None else header]]:
        notes.append(f"skipped the title in row(s) {listed(skipped)}")
    names = np.full(cells.shape[1], "") if header is None else cells[header]
    cells, rows = cells[first:], rows[first:]
    parsed = numbers.parse(cells, decimal, delimiter)
    is_data = ~summaries.find(cells, parsed.values)
    if skipped := [str(row) for row in rows[~is_data]]:
        notes.append(f"left out the totals or other summary in row(s) {listed(skipped)}")
    cells, rows = cells[is_data], rows[is_data]

    kept = (names != "") | (cells != "").any(axis=0)
    left = kept.argmax()
    if header is not None and not names[left] and _counts_up(cells[:, left], starts=(0, 1)):
        kept[left] = False
        notes.append("left out the unnamed first column, which numbers the rows")
    names, cells = names[kept], cells[:, kept]
    _refuse_long_rows(names, cells, rows)

    labels = [" ".join(name.split()) or unnamed(column) for column, name in enumerate(names)]
    values, units, is_text, is_doubtful = (part[np.ix_(is_data, kept)] for part in parsed[:-1])
    table = Table(labels, values, rows, notes=notes)
    for column in range(len(labels)):
        if is_text[:, column].any():
            table.texts[column] = cells[:, column]
        found = list(pd.unique(units[np.isfinite(values[:, column]), column]))
        table.units[column] = unit = next(filter(None, found), "")
        # A spreadsheet may show the currency on some rows only, but 5 among percentages is unclear.
        if len(set(found) - ({""} if unit != "%" else set())) > 1:
            kinds = listed([unit or "none" for unit in found])
            table.doubts[column] = f"{table.describe(column)} mixes units ({kinds}). Use one."
        if is_doubtful[row := is_doubtful[:, column].argmax(), column]:
            table.doubts[column] = (
                f"{cells[row, column]!r} in row {rows[row]}, column {column + 1} {parsed.doubt}. "
                "Pass --decimal point or --decimal comma."
            )
    return table


def _find_delimiter(text: str) -> str:
    # CleverCSV does not know 1,50 € for a number, and would split it.
    sample = re.sub(rf"(?<=\d) ?{numbers.UNIT}(?!\d)", "", text[:_SAMPLE_CHARACTERS])
    dialect = clevercsv.Detector().detect(sample, DELIMITERS.values())
    if not (dialect and dialect.delimiter):
        raise InputError(
            "the rows have a single cell or no clear delimiter, but a target and a feature are "
            "needed. Separate the columns by commas, semicolons or tabs, or pass --delimiter."
        )
    return dialect.delimiter


def _split(text: str, delimiter: str) -> np.ndarray:
    lines = text.split("\n")
    width = max(len(line.split(None if delimiter == " " else delimiter)) for line in lines)
    check_size(len(lines) - (not lines[-1]), width)
    try:
        # A first row of full width makes pandas pad the short rows, such as a title.
        frame = pd.read_csv(
            io.StringIO(delimiter.join("_" * width) + "\n" + text),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"a quotation mark is unmatched ({str(error).strip()}).") from error
    return np.frompyfunc(str.strip, 1, 1)(frame.to_numpy()[1:])


def _at(rows: np.ndarray, header_row: int) -> tuple[int | None, int]:
    if header_row == 0:
        return None, 0
    if header_row not in rows:
        raise InputError(f"--header-row {header_row} is blank or outside the file.")
    header = int(np.searchsorted(rows, header_row))
    return header, header + 1


def _find_header(cells: np.ndarray, rows: np.ndarray, target: str | None) -> tuple[int | None, int]:
    """Returns the index of the header, if there is one, and of the first row of data."""
    sample = cells[:_SAMPLE_ROWS]
    is_number = np.vectorize(numbers.is_number, otypes=[bool])(sample)
    is_text = np.vectorize(numbers.is_text, otypes=[bool])(sample)
    if not is_number.any():
        return 0, 1
    # A column of labels or dates holds text in every row, so it tells no row from another.
    has_text = is_text[:, is_number.any(axis=0)].any(axis=1)
    has_number = is_number.any(axis=1)
    filled = (sample != "").sum(axis=1)
    wide = filled > max(1, np.median(filled) / 2)
    first_clean = next(iter(np.flatnonzero(wide & has_number & ~has_text)), len(sample))

    # The target's name marks the header, even if other names are numbers.
    if target and numbers.is_text(target):
        for index in reversed(range(first_clean)):
            if wide[index] and name_key(target) in map(name_key, sample[index]):
                return index, index + 1

    is_data = has_number & (wide | ~is_text.any(axis=1))
    first = int(is_data.argmax()) if is_data.any() else int(has_number.argmax())
    headers = [index for index in range(first) if wide[index] and is_text[index].any()]
    if headers:
        return headers[-1], headers[-1] + 1
    start = sample[first][sample[first] != ""]
    if has_text[first] or (len(start) > 2 and _counts_up(start)):
        raise InputError(
            f"row {rows[first]} ({listed([repr(cell) for cell in start])}) could be a header or "
            f"data. Pass --header-row {rows[first]}, or --header-row 0 if there is no header."
        )
    return None, first


def _counts_up(cells: np.ndarray, starts: tuple[int, ...] | None = None) -> bool:
    """Whether the cells are consecutive whole numbers, like row labels or years."""
    if not re.fullmatch(r"\d{1,9}", cells[0]) or (starts and int(cells[0]) not in starts):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def _refuse_long_rows(names: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> None:
    """Cells past the header's end mean that the names may not sit above their own columns."""
    named = np.flatnonzero(names != "")
    width = named[-1] + 1 if named.size else len(names)
    too_long = (cells[:, width:] != "").any(axis=1)
    if too_long.any():
        raise InputError(
            f"row {rows[too_long.argmax()]} has more cells than the header, which has {width}. "
            "Name every column, put quotation marks around a cell that holds the delimiter, or "
            "pass --delimiter."
        )
