"""What the benchmarks share: timing, peak memory, and a report in Markdown and JSON.

A benchmark is a module beside this one. It defines `measure(quick)`, which yields tables, and ends
with `if __name__ == "__main__": _harness.main(measure)`.
"""

import argparse
import inspect
import json
import multiprocessing
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from experiments.harness import results

FORMAT_VERSION = 1
# By the start of their names, which for a GPU end in the version of CUDA.
_PACKAGES = ("cuml", "cyanure", "dppy", "glum", "himalaya", "jax-cuda", "scikit-learn-intelex")
_T = TypeVar("_T")

# The benchmarks that take --float32.
HEADLINES = ("choosing_l2", "communication", "dpp_draws", "softmax", "time_to_solution", "training")
_FLOAT32 = "JSKETCH_BENCHMARK_FLOAT32"  # In the environment, where child processes see it.


class Table(NamedTuple):
    """Measurements under a title. Each row maps column headings, with their units, to values."""

    title: str
    rows: list[dict[str, Any]]


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and the median of later ones; and its result."""

    cold: float
    warm: float
    result: Any


def dtype() -> type:
    """The type of the data, for jsketch and its peers alike."""
    return np.float32 if os.environ.get(_FLOAT32) else np.float64


def target_error() -> float:
    """The relative error that every method must reach."""
    return 1e-3 if dtype() is np.float32 else 1e-6


def set_precision() -> None:
    """In float32 that is JAX's default."""
    jax.config.update("jax_enable_x64", dtype() is np.float64)


def cast(array: Any) -> Any:
    """Real numbers, dense or sparse, as `dtype`. Class numbers are left alone."""
    return array.astype(dtype(), copy=False) if array.dtype.kind == "f" else array


def read_only(array: Any) -> Any:
    """Locks a NumPy array, and the one that it is a view of, so that jsketch need not copy it."""
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
        read_only(array.base)
    return array


def timed(function: Callable[[], _T]) -> tuple[float, _T]:
    """Returns the seconds that one call takes, device work included, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def time_calls(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """Times a first call and `repeats` more."""
    cold, result = timed(function)
    return Timing(cold, statistics.median(timed(function)[0] for _ in range(repeats)), result)


def distinct_copies(features: Any, count: int) -> Iterator[Any]:
    """The matrix with other last digits each time, so that no call reuses a decomposition."""
    step = max(1e-12, 2 * float(np.finfo(features.dtype).eps))
    return iter([features * (1 + step * index) for index in range(count)])


def in_fresh_process(function: Callable[..., _T], *arguments: Any) -> _T:
    """Calls a module-level function in a new interpreter, with no compiled code or used memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident_mb() -> float:
    """Returns the host memory that this process holds now."""
    return _memory_info().rss / 1e6


def peak_mb() -> float:
    """Returns the most host memory that this process has held. Use it `in_fresh_process`."""
    # Linux's getrusage also counts the peak of the process that started this one.
    if sys.platform == "linux" and "VmHWM:" in (status := Path("/proc/self/status").read_text()):
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return _memory_info().peak_wset / 1e6
    import resource

    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6


def _memory_info() -> Any:
    import psutil  # Not at the top: `benchmarks.accelerator` does without it.

    return psutil.Process().memory_info()


def device_peak_mb() -> float | None:
    """Returns the most memory used on the first accelerator, or None on a CPU."""
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return None if peak is None else peak / 1e6


def environment() -> dict[str, Any]:
    """Describes the hardware and the versions that a measurement depends on."""
    installed = {p.name.lower().replace("_", "-"): p.version for p in metadata.distributions()}
    return {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "runtime": " ".join(jax.devices()[0].client.platform_version.split()),
        "device_count": jax.device_count(),
        "machine": f"{platform.system()} {platform.machine()}",
        "cpu_count": os.cpu_count(),
        "x64": jax.config.read("jax_enable_x64"),
        "versions": results.package_versions()
        | {name: installed[name] for name in sorted(installed) if name.startswith(_PACKAGES)},
    }


def describe(setting: dict[str, Any]) -> str:
    """An `environment` on two lines."""
    lines = {key: value for key, value in setting.items() if key != "versions"}, setting["versions"]
    return "\n".join(", ".join(f"{key} {value}" for key, value in line.items()) for line in lines)


def markdown(table: Table) -> str:
    """Formats a table as the docs show it, without its empty columns."""
    keys = dict.fromkeys(key for row in table.rows for key in row)
    columns = [key for key in keys if any(row.get(key) is not None for row in table.rows)]
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column)) for column in columns] for row in table.rows]
    return "\n".join([f"### {table.title}", "", *(f"| {' | '.join(line)} |" for line in lines)])


def parser(description: str | None, float32: bool = False) -> argparse.ArgumentParser:
    """Returns a parser of the options that every benchmark takes, and perhaps of --float32."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    options.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON")
    if float32:
        text = "JAX's defaults, float32 data for all, and a target error of 1e-3"
        options.add_argument("--float32", action="store_true", help=text)
    return options


def report(name: str, tables: Iterable[Table], options: argparse.Namespace) -> None:
    """Prints each table and saves it as it arrives, so that an interrupted run keeps them.

    `tables` must be lazy, since this is where --float32 takes effect.
    """
    if float32 := getattr(options, "float32", False):
        os.environ[_FLOAT32] = "1"
        set_precision()
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / f"benchmark-{name}{'-float32' * float32}{'-quick' * options.quick}.json"
    setting = environment()
    print(describe(setting), flush=True)
    finished = []
    for table in tables:
        print(f"\n{markdown(table)}", flush=True)
        finished.append(table)
        save(path, finished, benchmark=name, quick=options.quick, environment=setting)
    print(f"\nWrote {path}")


def save(path: Path, tables: Iterable[Table], **about: Any) -> None:
    content = {"format_version": FORMAT_VERSION, **about, "tables": [t._asdict() for t in tables]}
    with results.replacing(path) as scratch:
        scratch.write_text(json.dumps(results.plain(content), indent=1) + "\n", encoding="utf-8")


def main(measure: Callable[[bool], Iterable[Table]]) -> None:
    """Runs a benchmark that has no options of its own; one that has uses `parser` and `report`."""
    name = Path(inspect.getfile(measure)).stem
    options = parser(inspect.getdoc(inspect.getmodule(measure)), name in HEADLINES).parse_args()
    report(name, measure(options.quick), options)


def _cell(value: Any) -> str:
    value = results.plain(value)
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "-" if value is None else str(value)
