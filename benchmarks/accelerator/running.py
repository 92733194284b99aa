"""Runs a part in a process of its own. After a crash or a hang, a new one takes the next job."""

import importlib
import multiprocessing
import shutil
import tempfile
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from benchmarks import _harness
from benchmarks.accelerator.parts import FAILED, Part, Row, Settings, one_line
from benchmarks.accelerator.report import Report


def environment() -> dict[str, Any]:
    _use_defaults()
    return _harness.environment()


def run(part: Part, report: Report) -> None:
    start, options = time.perf_counter(), report.options
    with tempfile.TemporaryDirectory() as traces:
        settings = Settings(options.quick, Path(traces) if options.profile else None)
        first: int | None = 0
        while first is not None:
            first = _run_from(first, part, settings, report)
        if any(Path(traces).iterdir()):
            shutil.make_archive(str(options.out / f"profile-{part.name}"), "zip", traces)
    report.finish(part, time.perf_counter() - start)


def _run_from(first: int, part: Part, settings: Settings, report: Report) -> int | None:
    """Returns the number of the job to go on with, unless all are done."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, part, settings, first), daemon=True)
    process.start()
    theirs.close()
    job, following = "setting up", None
    try:
        while ours.poll(report.options.limit):
            match ours.recv():
                case "begin", job, following:
                    pass
                case "row", row:
                    report.add(part, {"job": job} | row)
                case "end", following:
                    return following
        cause = f"stopped after {report.options.limit} s, the --limit"
    except EOFError:
        process.join()
        cause = f"the process ended with code {process.exitcode}"
    finally:
        process.kill()
        process.join()
        ours.close()
    report.add(part, {"job": job, "outcome": FAILED, "note": cause})
    return following


def _serve(connection: Connection, part: Part, settings: Settings, first: int) -> None:
    _use_defaults()
    jobs = list(importlib.import_module(part.module).jobs(settings).items())
    if part.kind == "checks":  # They run side by side, where idle BLAS threads would spin.
        threadpool_limits(1, "blas")
    for following, (name, job) in enumerate(jobs[first:], first + 1):
        connection.send(("begin", name, following if following < len(jobs) else None))
        try:
            for row in job():
                connection.send(("row", row if "aim" in row else row | _peaks() | row))
        except Exception as error:
            traceback.print_exc()
            connection.send(("row", {"outcome": FAILED, "note": one_line(error)}))
            # An error on a GPU can spoil every later call of the process.
            if isinstance(error, jax.errors.JaxRuntimeError):
                connection.send(("end", following))
                return
    connection.send(("end", None))


def _peaks() -> Row:
    return {"device peak (MB)": _harness.device_peak_mb(), "host peak (MB)": _harness.peak_mb()}


def _use_defaults() -> None:
    """Whatever the environment says. A program from the cache would flatter a cold time."""
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_default_matmul_precision", None)
    jax.config.update("jax_enable_compilation_cache", False)
