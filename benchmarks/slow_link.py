"""Seconds to fit CIFAR-10 on 8 processes over a link of 5 ms and 100 Mbit/s. It needs Linux."""

import functools
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jsketch
from benchmarks import _harness, _lbfgs, _network, _sharded
from benchmarks._sharded import LOSSES, TARGET, TOLERANCES
from experiments.harness import processes
from jsketch import problems

LINK = _network.Link(seconds=0.005, bits_per_second=100e6)
_PORT, _TIMEOUT = 7000, 300
_HOST = "from benchmarks import slow_link; slow_link.host({!r}, {}, {})"
_PROBES = (1, 3072, 1_000_000)


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_x64", True)
    data, count = (
        (_sharded.load("made up"), 2) if quick else (_sharded.load("cifar"), _sharded.DEVICES)
    )
    with tempfile.TemporaryDirectory() as folder:
        shared: dict[str, Any] = {"l2": data.l2} | {loss: data.minimizer(loss) for loss in LOSSES}
        for index, rows in enumerate(np.split(np.arange(len(data.labels)), count)):
            own: dict[str, Any] = {"features": data.features[rows], "labels": data.labels[rows]}
            np.savez(Path(folder, f"{index}.npz"), **own, **shared)
        _network.run(lambda i: [sys.executable, "-c", _HOST.format(folder, i, count)], count, LINK)
        probes, fits = json.loads(Path(folder, "rows.json").read_text())
    yield _harness.Table(f"One all-reduce among {count} processes", probes)
    yield _harness.Table(f"{data.title}, shuffled, on {count} processes", fits)


def host(folder: str, index: int, count: int) -> None:
    jax.config.update("jax_enable_x64", True)
    processes.join(f"{_network.address(0)}:{_PORT}", count, index, _TIMEOUT)
    processes.send_collectives_from(_network.address(index))
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    with np.load(Path(folder, f"{index}.npz")) as file:
        own = dict(file)
    probes = [all_reduce(mesh, size) for size in _PROBES]
    fits = [row for loss in LOSSES for row in fit(mesh, loss, own)]
    if index == 0:
        Path(folder, "rows.json").write_text(json.dumps([probes, fits]))


def all_reduce(mesh: Mesh, size: int) -> dict[str, Any]:
    specs: dict[str, Any] = {"in_specs": PartitionSpec("rows"), "out_specs": PartitionSpec()}
    total = jax.jit(jax.shard_map(lambda v: lax.psum(v, "rows"), mesh=mesh, **specs))
    vector = by_rows(mesh, np.ones(size))
    return {"kB": 8 * size / 1e3, "ms": 1e3 * _harness.time_calls(lambda: total(vector), 5).warm}


def by_rows(mesh: Mesh, own: np.ndarray) -> jax.Array:
    return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("rows")), own)


def fit(mesh: Mesh, loss: str, own: dict[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    """Compilation is left out: the processes share the cores, and each would compile for itself."""
    rows, l2, minimizer = (own["features"], own["labels"]), float(own["l2"]), own[loss]

    def describe(method: str, seconds: float, x: Any, steps: Any) -> dict[str, Any]:
        error = _sharded.relative_error(x, minimizer)
        return {
            "loss": loss,
            "method": method,
            "seconds": seconds,
            "steps": int(steps),
            "error": error,
        }

    problem = getattr(problems, loss)(*rows, l2=l2, shard_over=mesh)
    for name, options in _sharded.ROUTES.items():
        solve = functools.partial(jsketch.solve, jax.random.key(0), problem, **options)
        solve(tol=0.1)
        for tol in TOLERANCES:
            seconds, solution = _harness.timed(functools.partial(solve, tol=tol))
            if _sharded.relative_error(solution.check().x, minimizer) <= TARGET:
                break
        yield describe(name, seconds, solution.x, solution.num_steps)
    arguments = *(by_rows(mesh, part) for part in rows), minimizer
    program = _lbfgs.program(mesh, loss, l2, TARGET).lower(*arguments).compile()
    all_reduce(mesh, 1)  # So that no process is still compiling.
    seconds, found = _harness.timed(lambda: program(*arguments))
    yield describe(f"L-BFGS, memory {_lbfgs.MEMORY}", seconds, found.x, found.steps)


if __name__ == "__main__":
    _harness.main(measure)
