"""The JSON result of an experiment, and files that appear whole or not at all."""

import dataclasses
import json
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness.errors import InputError

FORMAT_VERSION = 1
_PACKAGES = ("jsketch", "jax", "jaxlib", "numpy", "scipy", "optax", "scikit-learn", "mlxtend")

Record = dict[str, Any]


@dataclasses.dataclass
class Result:
    """What a run measured, with all that is needed to repeat it or draw it again.

    Attributes:
        experiment: The name of the experiment's module.
        settings: The seed, sizes and parameters of the run.
        versions: The versions of Python and of the packages that affect the numbers.
        tasks: For each finished task, its `seconds`, `cpu_seconds` and the process's
            `peak_memory_mb` when it ended.
        records: One flat dictionary for each measured curve.
    """

    experiment: str
    settings: dict[str, Any]
    versions: dict[str, str]
    tasks: dict[str, Record] = dataclasses.field(default_factory=dict)
    records: list[Record] = dataclasses.field(default_factory=list)

    def select(self, **fields: Any) -> list[Record]:
        """Returns the records that have these field values."""
        return [r for r in self.records if all(r[name] == fields[name] for name in fields)]

    def distinct(self, field: str) -> list[Any]:
        """Returns the values of a field, in order of first appearance."""
        return list(dict.fromkeys(record[field] for record in self.records))


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions


def plain(value: Any) -> Any:
    """Converts arrays and tuples to JSON's types. JSON has no NaN or infinity: they become None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` only if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def save(result: Result, path: Path) -> None:
    content = {"format_version": FORMAT_VERSION, **plain(vars(result))}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def load(path: str | Path) -> Result:
    """Reads a result that `save` wrote."""
    try:
        content = json.loads(Path(path).read_bytes())
        version = content["format_version"]
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this jsketch reads version "
                f"{FORMAT_VERSION}. Read it with the jsketch that wrote it."
            )
        return Result(**{field.name: content[field.name] for field in dataclasses.fields(Result)})
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read as an experiment's result: {error!r}") from error
