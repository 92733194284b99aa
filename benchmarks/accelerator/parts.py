"""A part is a module in `checks` or `timings`, whose `jobs(settings)` returns `Jobs`."""

import ast
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

KINDS = ("checks", "timings")
# A row's `outcome`. A peer has words of its own, since it cannot fail the command.
PASSED, FAILED, SKIPPED = "passed", "FAILED", "skipped"

Row = dict[str, Any]
Jobs = dict[str, Callable[[], Iterable[Row]]]


class Settings(NamedTuple):
    """`traces` is the folder for the profiler, if it is to run."""

    quick: bool
    traces: Path | None = None


class Part(NamedTuple):
    kind: str
    name: str
    module: str
    summary: str


def discover(kind: str, names: Sequence[str] = ()) -> list[Part]:
    """The parts of one kind, or those of them that are named."""
    found = []
    for file in sorted((Path(__file__).parent / kind).glob("[!_]*.py")):
        if not names or kind in names or file.stem in names:
            summary = (ast.get_docstring(ast.parse(file.read_bytes())) or "").partition("\n")[0]
            found.append(Part(kind, file.stem, f"{__package__}.{kind}.{file.stem}", summary))
    return found


def judged(error: Any, allowed: float) -> Row:
    """NaN fails."""
    outcome = PASSED if error <= allowed else FAILED
    return {"outcome": outcome, "error": float(error), "allowed": float(allowed)}


def one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:300]
