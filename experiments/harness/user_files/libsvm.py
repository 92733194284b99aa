"""Reads LIBSVM text: on each row the target, then `index:value` pairs."""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from experiments.harness.errors import InputError
from experiments.harness.user_files.table import Table, check_size

_ROW = re.compile(r"^[ \t]*[-+.\deE]+(?:[ \t]+(?:qid|\d+):[^\s:,;]+)+[ \t]*(?:#.*)?$", re.MULTILINE)


def recognizes(text: str) -> bool:
    return bool(_ROW.search(text[:100_000]))


def read(text: str) -> Table:
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    rows = {number: line for number, line in enumerate(lines, 1) if line}
    try:
        features, targets = _parse(rows.values())
    except (ValueError, OverflowError) as error:
        raise InputError(f"{_first_fault(rows)} is not in LIBSVM's format ({error}).") from error
    check_size(features.shape[0], features.shape[1] + 1)
    names = [*(f"feature {index + 1}" for index in range(features.shape[1])), "label"]
    values = np.column_stack([features.toarray(), targets])
    return Table(names, values, np.array(list(rows)), default_target=len(names) - 1)


def _parse(rows: Iterable[str]) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file  # slow to import, and only this format needs it

    return load_svmlight_file(io.BytesIO("\n".join(rows).encode()))


def _first_fault(rows: dict[int, str]) -> str:
    """Bisects for the row at fault, which scikit-learn does not name."""
    numbers = list(rows)
    while len(numbers) > 1:
        half = numbers[: len(numbers) // 2]
        try:
            _parse(rows[number] for number in half)
            numbers = numbers[len(half) :]
        except (ValueError, OverflowError):
            numbers = half
    return f"row {numbers[0]} ({rows[numbers[0]][:60]!r})"
