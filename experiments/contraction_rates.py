"""Table 1: measured contraction rates of the distributed iterative Hessian sketch.

The rate is ρ = ‖x₁ − x*‖² / ‖x₀ − x*‖², in the Hessian's norm, for one full step from x₀ = 0 on
Boston housing. It is measured against the number of workers q and the sketch size m, with
all three methods on uniform sampling, and all three on leverage sampling.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import jsketch
from experiments.harness import averaging, datasets, methods, plotting, runner
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2 = 10.0


def plan(options: argparse.Namespace) -> runner.Plan:
    sizes = [50] if options.quick else [25, 50, 100]
    trials, num_workers = (5, 1_000) if options.quick else (10, 10_000)
    ridge = ExactRidge(datasets.boston())
    features, solution = ridge.data.features, ridge.solution(L2)
    hessian = features.T @ features + L2 * np.eye(len(solution))

    def step_from_zero(key: jax.Array, problem: Any, **options: Any) -> Any:
        return jsketch.newton_step(key, problem, np.zeros_like(solution), **options)

    def squared_norm(x: np.ndarray) -> np.ndarray:
        return np.sum(x @ hessian * x, axis=-1)

    def rate(step: np.ndarray) -> np.ndarray:
        return squared_norm(-step - solution) / squared_norm(solution)

    def measure(key: jax.Array, name: str, size: int) -> list[Record]:
        pools = methods.pools(key, ridge, L2, name, size, trials * num_workers, step_from_zero)
        return [
            {"method": method, "size": size, **averaging.error_curve(pool, rate, num_workers)}
            for method, pool in pools.items()
        ]

    tasks = {
        f"m = {size}, {name}": partial(measure, name=name, size=size)
        for size in sizes
        for name in methods.sketch_names(["uniform"] if options.quick else methods.SAMPLINGS)
    }
    settings = {"l2": L2, "size": sizes, "fewest_trials": trials, "num_workers": num_workers}
    return runner.Plan(settings, tasks, task_workers=trials * num_workers)


def slope(record: Record) -> float:
    """Fits the exponent of q over the last two decades: −1 without bias, 0 at a floor."""
    workers, rates = np.array(record["workers"]), np.array(record["error"])
    last = workers >= workers[-1] / 100
    return np.polyfit(np.log(workers[last]), np.log(rates[last]), 1)[0]


def summarize(result: Result) -> list[Record]:
    def cells(record: Record) -> Record:
        points = zip(record["workers"], record["error"], strict=True)
        shown = (1, 100, record["workers"][-1])
        return {f"ρ at q = {q}": f"{rate:.1e}" for q, rate in points if q in shown}

    return [
        {"m": r["size"], "method": r["method"], **cells(r), "exponent of q": f"{slope(r):.2f}"}
        for r in result.records
    ]


def draw(result: Result) -> plotting.Figure:
    size, sizes, most = 50, result.settings["size"], result.settings["num_workers"]
    by_sampling, cuts = methods.by_sampling(result), [f"m = {size}", "q = 100", f"q = {most:,}"]
    titles = [f"{name.capitalize()} sampling, {cut}" for name in by_sampling for cut in cuts]
    labels = "sketch size, $m$", "contraction rate, ρ"
    figure, panels = plotting.panels(titles, *labels, rows=len(by_sampling))
    figure.suptitle("Boston housing, λ = {l2:g}".format(**result.settings))
    for row, part in enumerate(by_sampling.values()):
        by_workers, *by_size = panels[3 * row : 3 * row + 3]
        by_workers.set_xlabel(averaging.XLABEL)
        for record in part.select(size=size):
            plotting.error_curve(by_workers, record, **methods.style(record["method"]))
        for axes, q in zip(by_size, (100, most), strict=True):
            for method in part.distinct("method"):
                rates = [r["error"][r["workers"].index(q)] for r in part.select(method=method)]
                axes.plot(sizes, rates, **methods.style(method))
            plotting.sizes_on_x(axes, sizes)
    plotting.legend(figure)
    return figure


EXPERIMENT = runner.Experiment("contraction_rates", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
