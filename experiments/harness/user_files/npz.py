"""Reads a NumPy archive: its arrays, side by side, are the table."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness.errors import InputError
from experiments.harness.user_files.table import (
    Table,
    check_size,
    check_unpacked_size,
    listed,
    name_key,
)

_TARGET_NAMES = {"y", "b", "target", "targets", "label", "labels"}


def read(path: Path) -> Table:
    arrays = _load(path)
    shapes = listed([f"{name} {list(array.shape)}" for name, array in arrays.items()])
    if len({array.shape[:1] for array in arrays.values()}) != 1 or not all(
        array.ndim in (1, 2) and array.size for array in arrays.values()
    ):
        raise InputError(
            "the arrays must be vectors or matrices with the same number of rows, as from "
            f"numpy.savez(file, X=features, y=targets), but it holds {shapes or 'none'}."
        )
    blocks = {name: array.reshape(len(array), -1) for name, array in arrays.items()}
    num_rows = len(next(iter(blocks.values())))
    check_size(num_rows, sum(block.shape[1] for block in blocks.values()))

    columns = {
        name if block.shape[1] == 1 else f"{name}[{index}]": column
        for name, block in blocks.items()
        for index, column in enumerate(block.T)
    }
    values = np.full((num_rows, len(columns)), np.nan)
    table = Table(list(columns), values, np.arange(num_rows) + 1)
    for index, column in enumerate(columns.values()):
        if column.dtype.kind in "biuf":
            values[:, index] = column
        else:
            table.texts[index] = cells = np.char.strip(column.astype(str)).astype(object)
            values[:, index] = pd.to_numeric(cells, errors="coerce")
    targets = [index for index, name in enumerate(columns) if name_key(name) in _TARGET_NAMES]
    table.default_target = targets[0] if len(targets) == 1 else None
    return table


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        check_unpacked_size(path)
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays}
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
        raise InputError(
            f"not an archive of numeric NumPy arrays ({error}). Write it with numpy.savez."
        ) from error
