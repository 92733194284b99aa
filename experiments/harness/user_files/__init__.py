"""Reads a user's CSV, TSV, Excel, Parquet, .npz or LIBSVM file, as people really save them."""

import argparse
from pathlib import Path

from experiments.harness.errors import InputError
from experiments.harness.user_files import dates, delimited, frames, libsvm, npz, text
from experiments.harness.user_files.selection import Selection, select
from experiments.harness.user_files.table import Table

__all__ = ["Selection", "add_arguments", "read"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options that `read` takes."""
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, .xlsx, Parquet, .npz or LIBSVM file; text may be gzipped",
    )
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--target",
        metavar="COLUMN",
        help="the column to predict: its name, or its position from 1 (-1 is the last)",
    )
    group.add_argument(
        "--drop",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="columns to leave out, as a,b (may be repeated)",
    )
    group.add_argument(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="columns to use although they look like identifiers or free text",
    )
    group.add_argument(
        "--drop-incomplete-rows", action="store_true", help="leave out rows with a missing value"
    )
    group.add_argument(
        "--header-row",
        type=int,
        metavar="ROW",
        help="the row of column names, or 0 for none (default: detected)",
    )
    group.add_argument(
        "--delimiter",
        choices=delimited.DELIMITERS,
        help="what separates the cells (default: detected)",
    )
    group.add_argument(
        "--decimal", choices=("point", "comma"), help="the decimal mark (default: detected)"
    )
    group.add_argument(
        "--dates", choices=dates.ORDERS, help="how to read 01/02/2024 (default: detected)"
    )
    group.add_argument("--sheet", help="the name of an Excel sheet (default: the first)")
    group.add_argument("--encoding", help="such as cp1251 or shift_jis (default: detected)")


def read(options: argparse.Namespace) -> Selection:
    """Returns the features and the target in `options.file`, or says why it cannot."""
    try:
        return select(_read_table(options), options)
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from error
    except OSError as error:
        raise InputError(f"{options.file}: {error.strerror}") from error


def _read_table(options: argparse.Namespace) -> Table:
    path, target = options.file, options.target
    if path.suffix.lower() == ".npz":
        return npz.read(path)
    # A pipe can be read only once, so it is taken for plain text.
    signature = _first_bytes(path) if path.is_file() else b""
    if signature == b"PAR1":
        return delimited.from_cells(frames.parquet_cells(path), target, 1, options.decimal)
    if signature == b"PK\x03\x04":
        cells, notes = frames.excel_cells(path, options.sheet)
        table = delimited.from_cells(cells, target, options.header_row, options.decimal)
    else:
        content, notes = text.read(path, options.encoding, signature.startswith(b"\x1f\x8b"))
        layout = options.header_row, options.delimiter, options.decimal
        is_libsvm = libsvm.recognizes(content)
        table = libsvm.read(content) if is_libsvm else delimited.read(content, target, *layout)
    table.notes[:0] = notes
    return table


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)
