"""Runs any experiment: flags, progress, resuming, the summary table, the figure and the JSON."""

import argparse
import contextlib
import hashlib
import itertools
import json
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from experiments.harness import device, plotting, progress, results
from experiments.harness.commands import INTERRUPTED
from experiments.harness.errors import InputError
from experiments.harness.results import Record, Result

Task = Callable[[jax.Array], list[Record]]


@dataclass(frozen=True)
class Plan:
    """The work of one run.

    Attributes:
        settings: Everything besides the seed that decides the numbers. It is printed and saved,
            and an interrupted run is resumed only with equal settings.
        tasks: Named functions from a random key to records. Each is saved as it ends.
        variant: Added to the names of the output files, to keep runs on different data apart.
        task_workers: How many workers each task runs, for the progress bar to count.
        keeps_other_runs: Numbers the output files, rather than replace a run with other settings.
    """

    settings: dict[str, Any]
    tasks: Mapping[str, Task]
    variant: str = ""
    task_workers: int | None = None
    keeps_other_runs: bool = False


@dataclass(frozen=True)
class Experiment:
    """An experiment. `python -m experiments` finds each module's `EXPERIMENT`.

    Attributes:
        name: The name of its module.
        description: Its help text. The first line is shown in the list of experiments.
        plan: Loads the data and lays out the work for the parsed options.
        summarize: Gives the rows of the printed table, as dictionaries from heading to value.
        draw: Gives the figure.
        add_arguments: Adds options beside `--seed`, `--out` and `--quick`.
        conclude: Gives text to print under the table.
        needs_arguments: Whether it cannot run without some, and so is left out of `--all`.
    """

    name: str
    description: str
    plan: Callable[[argparse.Namespace], Plan]
    summarize: Callable[[Result], list[Record]]
    draw: Callable[[Result], plotting.Figure]
    add_arguments: Callable[[argparse.ArgumentParser], None] | None = None
    conclude: Callable[[Result], str] | None = None
    needs_arguments: bool = False


def integer_between(low: int, high: int) -> Callable[[str], int]:
    """Returns an argparse type for the integers from `low` to `high`."""

    def integer(text: str) -> int:
        if not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:,} to {high:,}, not {text}")
        return int(text)

    return integer


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=integer_between(0, 2**32 - 1), default=0, help="random seed (default: 0)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="folder for the figure and the JSON result (default: results)",
    )
    parser.add_argument("--quick", action="store_true", help="a smaller run, to try it out")


def main(experiment: Experiment, arguments: Sequence[str] | None = None) -> int:
    """Runs an experiment as a command, and returns its exit code."""
    parser = argparse.ArgumentParser(
        prog=f"python -m experiments.{experiment.name}",
        description=experiment.description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if experiment.add_arguments:
        experiment.add_arguments(parser)
    add_common_arguments(parser)
    allow_any_output()
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    device.keep_programs()
    try:
        _run(experiment, options)
    except (InputError, OSError) as error:
        print(f"{experiment.name}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the finished curves.", file=sys.stderr)
        return INTERRUPTED
    return 0


def allow_any_output() -> None:
    """Keeps a λ from crashing a run whose output is in a legacy encoding."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")


def _run(experiment: Experiment, options: argparse.Namespace) -> None:
    plan = experiment.plan(options)
    _prepare_folder(options.out)
    settings = results.plain({"seed": options.seed, "quick": options.quick, **plan.settings})
    print(experiment.description.splitlines()[0])
    print(device.description())
    print(", ".join(f"{name} = {_format(value)}" for name, value in settings.items()), flush=True)

    stem = "-".join(filter(None, [experiment.name, plan.variant, options.quick and "quick"]))
    result = Result(experiment.name, settings, results.package_versions())
    # Named by settings and versions, so that another run neither uses nor overwrites it.
    digest = hashlib.sha256(json.dumps([settings, result.versions]).encode()).hexdigest()
    checkpoint = options.out / f"{stem}.{digest[:12]}.partial"
    result = _complete(_resume(checkpoint) or result, plan, checkpoint)

    stem = _unclaimed(options.out, stem, settings) if plan.keeps_other_runs else stem
    outputs = [options.out / f"{stem}.{suffix}" for suffix in ("json", "png", "pdf")]
    results.save(result, outputs[0])
    print(f"\n{_table(experiment.summarize(result))}\n")
    if experiment.conclude:
        print(f"{experiment.conclude(result)}\n")
    plotting.save(lambda: experiment.draw(result), outputs[1:])
    checkpoint.unlink(missing_ok=True)
    print("Wrote", ", ".join(map(str, outputs)))


def _unclaimed(folder: Path, stem: str, settings: dict[str, Any]) -> str:
    """The first of stem, stem-2, … whose result is absent or has these settings."""
    for name in itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2))):
        path = folder / f"{name}.json"
        with contextlib.suppress(InputError):
            if not path.exists() or results.load(path).settings == settings:
                break
    return name


def _prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--out {folder} is not a writable folder: {error.strerror}") from error


def _resume(checkpoint: Path) -> Result | None:
    if not checkpoint.exists():
        return None
    try:
        result = results.load(checkpoint)
    except InputError as error:
        print(f"Starting afresh: {error}")
        return None
    print(f"Resuming after: {'; '.join(result.tasks)}")
    return result


def _complete(result: Result, plan: Plan, checkpoint: Path) -> Result:
    key = jax.random.key(result.settings["seed"])
    with progress.bar(len(result.tasks), len(plan.tasks), plan.task_workers) as reach:
        for index, (name, task) in enumerate(plan.tasks.items()):
            if name in result.tasks:
                continue
            reach(len(result.tasks), name)
            start, cpu_start = time.perf_counter(), time.process_time()
            result.records += results.plain(task(jax.random.fold_in(key, index)))
            result.tasks[name] = {
                "seconds": time.perf_counter() - start,
                "cpu_seconds": time.process_time() - cpu_start,
                "peak_memory_mb": _peak_memory_mb(),
            }
            results.save(result, checkpoint)
        reach(len(result.tasks), "")
    return result


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6


def _table(rows: list[Record]) -> str:
    headings = dict.fromkeys(heading for row in rows for heading in row)
    columns = [[str(heading), *(_format(row.get(heading)) for row in rows)] for heading in headings]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(map(" ".join, zip(*padded, strict=True)))


def _format(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_format, value))}]"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 10 else f"{value:.5g}"
    return "-" if value is None else str(value)
