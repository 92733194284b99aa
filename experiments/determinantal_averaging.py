"""Figures 4 and 6: the surrogate sketch against determinantal and unweighted averaging.

Ridge regression on Boston housing at three sketch sizes, as a mean over trials with its standard
error. The three methods are compared on the same row sampling: uniform, as in the paper's
baselines, and by leverage. The baselines keep the global λ.
"""

import argparse
import itertools
from functools import partial

import jax

from experiments.harness import averaging, datasets, methods, plotting, runner
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2 = 10.0


def plan(options: argparse.Namespace) -> runner.Plan:
    sizes = [50] if options.quick else [20, 50, 100]
    trials, num_workers = 10 if options.quick else 100, 1_000
    names = methods.sketch_names(["uniform"] if options.quick else methods.SAMPLINGS)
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
    by_sampling = methods.by_sampling(result)
    cases = list(itertools.product(by_sampling, result.distinct("size")))
    titles = [f"{sampling.capitalize()} sampling, m = {size}" for sampling, size in cases]
    figure, panels = plotting.panels(titles, averaging.XLABEL, averaging.YLABEL, len(by_sampling))
    figure.suptitle("Boston housing, λ = {l2:g}".format(**result.settings))
    for axes, (sampling, size) in zip(panels, cases, strict=True):
        for record in by_sampling[sampling].select(size=size):
            plotting.error_curve(axes, record, **methods.style(record["method"]))
    plotting.legend(figure)
    return figure


EXPERIMENT = runner.Experiment("determinantal_averaging", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
