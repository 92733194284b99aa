"""Figure 8: the scaled regularizer against every other choice of λ′ from 1 to 10.

Ridge regression on Boston housing with λ = 10 and m = 20, as a mean over trials.
"""

import argparse
from functools import partial

import jax
import numpy as np
from scipy.stats import sem

from experiments.harness import averaging, datasets, plotting, runner, sketches
from experiments.harness.results import Record, Result
from experiments.harness.ridge import ExactRidge

L2 = 10.0
SIZE = 20
SWEEP = [float(local_l2) for local_l2 in range(1, 11)]


def plan(options: argparse.Namespace) -> runner.Plan:
    trials, num_workers = (10, 1_000) if options.quick else (25, 2_000)
    names = ["Gaussian"] if options.quick else ["Gaussian", "uniform", "surrogate uniform"]
    ridge = ExactRidge(datasets.boston())
    scaled = ridge.scaled_l2(L2, SIZE)

    def measure(key: jax.Array, name: str) -> list[Record]:
        problem, sketch = averaging.ridge_problem(ridge, L2), sketches.BY_NAME[name](SIZE)
        local_l2s = [*SWEEP, scaled]
        pools = averaging.run_workers(key, problem, sketch, local_l2s, trials * num_workers)
        return [
            {
                "sketch": name,
                "rule": "scaled" if local_l2 == scaled else "fixed",
                "local_l2": local_l2,
                **averaging.error_curve(pool, ridge.relative_error(L2), num_workers, trials),
            }
            for local_l2, pool in zip(local_l2s, pools, strict=True)
        ]

    settings = {"l2": L2, "size": SIZE, "trials": trials, "num_workers": num_workers}
    tasks = {name: partial(measure, name=name) for name in names}
    return runner.Plan(settings, tasks, task_workers=trials * num_workers)


def paired_difference(record: Record, other: Record) -> str | None:
    """Trial by trial: the curves share their draws, and with them most of their noise."""
    if "last_errors" not in record:  # A stored result may lack them.
        return None
    differences = np.subtract(record["last_errors"], other["last_errors"])
    return f"{differences.mean():+.4f} ± {sem(differences):.4f}"


def summarize(result: Result) -> list[Record]:
    rows = []
    for record in result.select(rule="scaled"):
        fixed = result.select(sketch=record["sketch"], rule="fixed")
        best = min(fixed, key=lambda other: other["error"][-1])
        rows.append(
            {
                "sketch": record["sketch"],
                "scaled λ′": record["local_l2"],
                "its error": f"{record['error'][-1]:.4f} ± {record['error_stderr'][-1]:.4f}",
                "best fixed λ′": best["local_l2"],
                "best error": f"{best['error'][-1]:.4f} ± {best['error_stderr'][-1]:.4f}",
                "scaled − best, paired": paired_difference(record, best),
                "error at λ′ = λ": fixed[-1]["error"][-1],
            }
        )
    return rows


def draw(result: Result) -> plotting.Figure:
    names = result.distinct("sketch")
    figure, row = plotting.panels(
        list(map(sketches.title, names)), averaging.XLABEL, averaging.YLABEL
    )
    figure.suptitle("Boston housing, λ = {l2:g}, m = {size}".format(**result.settings))
    shades = plotting.color_scale(SWEEP[0], SWEEP[-1])
    for axes, name in zip(row, names, strict=True):
        for record in result.select(sketch=name, rule="fixed"):
            color = shades.to_rgba(record["local_l2"])
            axes.plot(record["workers"], record["error"], color=color, linewidth=0.9)
        (record,) = result.select(sketch=name, rule="scaled")
        label = f"scaled λ′ = {record['local_l2']:.2f}"
        style = {**plotting.series(3), **plotting.rule_style("scaled"), "linewidth": 2.2}
        plotting.error_curve(axes, record, label=label, **style)
    figure.colorbar(shades, ax=row, label="fixed λ′", ticks=SWEEP)
    plotting.legend(figure)
    return figure


EXPERIMENT = runner.Experiment("local_l2_sweep", __doc__, plan, summarize, draw)

if __name__ == "__main__":
    raise SystemExit(runner.main(EXPERIMENT))
