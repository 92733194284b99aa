"""The table that every format is read into, its limits, and the choice of columns from it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from experiments.harness.errors import InputError

MAX_BYTES = 100_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 2_000
_MAX_LISTED = 8


@dataclass
class Table:
    """The cells of a file.

    Attributes:
        names: The name of each column.
        values: `[rows, columns]`, NaN where a cell is missing or holds text.
        row_numbers: Where each row is in the file, counting from 1 as a spreadsheet does.
        first_text: The row number and content of the first text cell, for columns that have one.
        default_target: The target column, in formats that mark one.
        notes: What the reader assumed or skipped, for the user to check.
    """

    names: list[str]
    values: np.ndarray
    row_numbers: np.ndarray
    first_text: dict[int, tuple[int, str]] = field(default_factory=dict)
    default_target: int | None = None
    notes: list[str] = field(default_factory=list)

    def describe(self, column: int) -> str:
        name = self.names[column]
        return name if name == unnamed(column) else f"column {column + 1} ({name!r})"


class Selection(NamedTuple):
    """Finite numbers, ready for a regression."""

    features: np.ndarray
    targets: np.ndarray
    feature_names: list[str]
    target_name: str
    notes: list[str]


def unnamed(column: int) -> str:
    return f"column {column + 1}"


def name_key(name: str) -> str:
    """Returns what is left of a name without its letter case, stray spaces and Unicode form."""
    visible = "".join(char for char in name if unicodedata.category(char) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def listed(items: Sequence[str]) -> str:
    rest = len(items) - _MAX_LISTED
    return ", ".join(items[:_MAX_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows × {columns:,} columns is over the limit of {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Try a part of the data, or call jsketch from Python."
        )


def select(
    table: Table, target: str | None, drop: Sequence[str], drop_incomplete_rows: bool
) -> Selection:
    """Splits a table into the target and the features, refusing any cell that is no number."""
    target_column = table.default_target if target is None else _find(table, target, "--target")
    if target_column is None:
        raise InputError(f"name the column to predict with --target. {_choices(table)}")
    dropped = {_find(table, name, "--drop") for name in drop}
    if target_column in dropped:
        raise InputError(f"{table.describe(target_column)} is both the --target and a --drop.")
    features = [c for c in range(len(table.names)) if c not in {target_column, *dropped}]
    if not features:
        raise InputError("there is no column of features beside the target.")

    used = [*features, target_column]
    values, notes = table.values[:, used], list(table.notes)
    _refuse_text(table, used)
    _refuse_cells(table, used, np.abs(values) > 1e100, "infinite or beyond 1e100", "Correct them.")
    missing = np.isnan(values)
    incomplete = missing.any(axis=1)
    if not drop_incomplete_rows or incomplete.all():
        remedy = "Fill them in, or pass --drop COLUMN"
        remedy += ": no row is complete." if incomplete.all() else " or --drop-incomplete-rows."
        _refuse_cells(table, used, missing, "missing", remedy)
    elif incomplete.any():
        rows = [str(row) for row in table.row_numbers[incomplete]]
        notes.append(f"left out {len(rows):,} incomplete row(s): {listed(rows)}")
        values = values[~incomplete]
    names = [table.names[column] for column in used]
    return Selection(values[:, :-1], values[:, -1], names[:-1], names[-1], notes)


def _find(table: Table, wanted: str, option: str) -> int:
    names = table.names
    matches = [c for c, name in enumerate(names) if name == wanted] or [
        c for c, name in enumerate(names) if name_key(name) == name_key(wanted)
    ]
    if len(matches) > 1:
        raise InputError(
            f"{option} {wanted!r} fits {listed([table.describe(c) for c in matches])}. "
            "Give the position of the one you mean."
        )
    if matches:
        return matches[0]
    if re.fullmatch(r"-?\d+", wanted) and 1 <= abs(position := int(wanted)) <= len(names):
        return position - 1 if position > 0 else len(names) + position
    raise InputError(f"{option} {wanted!r} is not a column. {_choices(table)}")


def _choices(table: Table) -> str:
    positions = f"a position from 1 to {len(table.names)}"
    if all(name == unnamed(column) for column, name in enumerate(table.names)):
        choices = f"The file has no header, so give {positions}."
    else:
        choices = f"Give {positions} or a name: {listed([repr(name) for name in table.names])}."
    return choices + "".join(f" Note: {note}." for note in table.notes)


def _refuse_text(table: Table, columns: list[int]) -> None:
    found = [(c, *table.first_text[c]) for c in sorted(columns) if c in table.first_text]
    if found:
        places = [f"{text[:40]!r} in row {row}, {table.describe(c)}" for c, row, text in found]
        raise InputError(
            f"text where a number is needed: {listed(places)}. Correct the cell, recode the "
            "column as numbers, or leave it out with --drop COLUMN."
        )


def _refuse_cells(
    table: Table, columns: list[int], faulty: np.ndarray, fault: str, remedy: str
) -> None:
    if faulty.any():
        places = [
            f"row {table.row_numbers[row]}, {table.describe(columns[column])}"
            for row, column in np.argwhere(faulty)[:_MAX_LISTED]
        ]
        raise InputError(
            f"{faulty.sum():,} value(s) are {fault}, starting at {'; '.join(places)}. {remedy}"
        )
