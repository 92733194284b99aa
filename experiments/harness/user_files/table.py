"""The table that every format is read into, and its limits."""

import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from experiments.harness.errors import InputError

MAX_BYTES = 100_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 2_000
_MAX_UNPACKED_BYTES = 8 * MAX_CELLS + 10**6
_MAX_LISTED = 8


@dataclass
class Table:
    """The cells of a file.

    Attributes:
        names: The name of each column.
        values: `[rows, columns]`, NaN where a cell is missing or holds text.
        row_numbers: Where each row is in the file, counting from 1 as a spreadsheet does.
        texts: All the cells of each column that has any text.
        default_target: The target column, in formats that mark one.
        notes: What the reader assumed or skipped, for the user to check.
        units: The currency or percent sign of a column's numbers.
        doubts: Why a column's values may be misread, which is a problem only if it is used.
    """

    names: list[str]
    values: np.ndarray
    row_numbers: np.ndarray
    texts: dict[int, np.ndarray] = field(default_factory=dict)
    default_target: int | None = None
    notes: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)

    def describe(self, column: int) -> str:
        name = self.names[column]
        return name if name == unnamed(column) else f"column {column + 1} ({name!r})"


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


def check_unpacked_size(archive: Path) -> None:
    with zipfile.ZipFile(archive) as opened:
        unpacked_bytes = sum(member.file_size for member in opened.infolist())
    if unpacked_bytes > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to {unpacked_bytes / 1e6:,.0f} MB, over the limit of "
            f"{_MAX_UNPACKED_BYTES // 10**6} MB. Try a sample of its rows."
        )
