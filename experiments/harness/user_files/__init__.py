"""Reads a user's CSV, TSV, .npz or LIBSVM file, as people really save them."""

import argparse
from pathlib import Path

from experiments.harness.errors import InputError
from experiments.harness.user_files import delimited, libsvm, npz, text
from experiments.harness.user_files.table import Selection, Table, select

__all__ = ["Selection", "add_arguments", "read"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options that `read` takes."""
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV, TSV, .npz or LIBSVM file")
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
        metavar="COLUMN",
        help="a column to leave out, such as an identifier (may be repeated)",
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
    group.add_argument("--encoding", help="such as cp1251 or shift_jis (default: detected)")


def read(options: argparse.Namespace) -> Selection:
    """Returns the features and the target in `options.file`, or says why it cannot."""
    try:
        table = _read_table(options)
        return select(table, options.target, options.drop, options.drop_incomplete_rows)
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from error
    except OSError as error:
        raise InputError(f"{options.file}: {error.strerror}") from error


def _read_table(options: argparse.Namespace) -> Table:
    if options.file.suffix.lower() == ".npz":
        return npz.read(options.file)
    content, notes = text.read(options.file, options.encoding)
    if libsvm.recognizes(content):
        table = libsvm.read(content)
    else:
        table = delimited.read(
            content, options.target, options.header_row, options.delimiter, options.decimal
        )
    table.notes[:0] = notes
    return table
