"""Figures 4 and 6: the surrogate sketch against determinantal and unweighted averaging.

Ridge regression on Boston housing at three sketch sizes, as a mean over trials with its standard
error. The baselines sample rows uniformly and keep the global λ.
"""

import argparse
from functools import partial

import jax

from experiments.harness import averaging, datasets, methods, plotting, runner
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2 = 10.0


def plan(options: argparse.Namespace) -> runner.Plan:
    sizes = [50] if options.quick else [20, 50, 100]
    trials, num_workers = 10 if options.quick else 100, 1_000
    names = ["uniform", "surrogate uniform", *([] if options.quick else ["surrogate leverage"])]
    ridge = ExactRidge(datasets.boston())

    def measure(key: jax.Array, name: str, size: int) -> list[Record]:
        pools = methods.pools(key, ridge, L2, name, size, trials * num_workers)
        return [
            {
                "method": method,
                "size": size,
                **averaging.error_curve(pool, ridge.relative_error(L2), num_workers, trials),
            }
            for method, pool in pools.items()
        ]

    tasks = {
        f"m = {size}, {name}": partial(measure, name=name, size=size)
        for size in sizes
        for name in names
    }
    settings = {"l2": L2, "size": sizes, "trials": trials, "num_workers": num_workers}
    return runner.Plan(settings, tasks, task_workers=trials * num_workers)


def summarize(result: Result) -> list[Record]:
    def cells(record: Record) -> Record:
        points = zip(record["workers"], record["error"], record["error_stderr"], strict=True)
        return {
            f"error at q = {q}": f"{error:.4f} ± {stderr:.4f}"
            for q, error, stderr in points
            if q in (10, 100, 1_000)
        }

    return [{"m": r["size"], "method": r["method"], **cells(r)} for r in result.records]


def draw(result: Result) -> plotting.Figure:
    sizes = result.distinct("size")
    titles = [f"m = {size}" for size in sizes]
    figure, row = plotting.panels(titles, averaging.XLABEL, averaging.YLABEL)
    for axes, size in zip(row, sizes, strict=True):
        for record in result.select(size=size):
            plotting.error_curve(axes, record, **methods.style(record["method"]))
    plotting.legend(figure)
    return figure


EXPERIMENT = runner.Experiment("determinantal_averaging", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
