"""Measures the error of the distributed Newton sketch against its steps."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.ticker import MaxNLocator

import jsketch
from experiments.harness import device, plotting, sketches
from experiments.harness.results import Record, Result
from experiments.harness.runner import Task

SKETCHES = ("Gaussian", "uniform", "surrogate leverage")
EXACT = "exact Newton"
TARGET_ERROR = 1e-6
_LOWEST_ERROR_SHOWN = 1e-8
_EXACT_STEPS = 40


def exact_iterates(problem: Any, dimension: int) -> np.ndarray:
    """Runs Newton's method from 0 with the paper's line search. The last row is the minimiser."""
    iterates = [np.zeros(dimension)]
    for _ in range(_EXACT_STEPS):
        x = iterates[-1]
        value, gradient, hessian = map(np.asarray, _taylor_terms(problem, x))
        step = np.linalg.solve(hessian, gradient)
        # Without this slack, rounding in the objective would reject the last, tiny steps.
        ceiling = value + 1e-13 * abs(value)
        while not _taylor_terms(problem, x - step)[0] <= ceiling - 0.1 * gradient @ step:
            step /= 2
        iterates.append(x - step)
    return np.array(iterates)


@jax.jit
def _taylor_terms(problem: Any, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    return problem.value(x), problem.gradient(x), jax.jacfwd(problem.gradient)(x)


@partial(device.jit, static_argnames=("rule", "num_workers", "max_steps"))
def sketched_run(
    key: jax.Array, problem: Any, sketch: Any, rule: str, num_workers: int, max_steps: int
) -> Any:
    """Returns the iterates, the step sizes, the number of steps and the status."""
    # Under jit a run that uses up its steps, as the biased ones do, is recorded without a warning.
    solution = jsketch.solve(
        key,
        problem,
        method="newton_sketch",
        sketch=sketch,
        num_workers=num_workers,
        local_l2=rule,
        tol=0,
        max_steps=max_steps,
        keep_iterates=True,
    )
    return solution.history.x, solution.history.step_size, solution.num_steps, solution.status


def tasks(
    panel: str,
    problem: Any,
    dimension: int,
    *,
    sketch_names: Sequence[str],
    size: int,
    num_workers: int,
    max_steps: int,
    num_seeds: int = 1,
) -> dict[str, Task]:
    """Returns the tasks of one panel: exact Newton, then each sketch with both regularizers.

    A record has the `errors` of each seed's run and their median `error`, at each step.
    """
    exact = exact_iterates(problem, dimension)

    def record(sketch_name: str, rule: str | None, iterates: np.ndarray) -> Record:
        errors = np.linalg.norm(iterates - exact[-1], axis=2) / np.linalg.norm(exact[-1])
        labels = {"panel": panel, "sketch": sketch_name, "rule": rule}
        return labels | {"error": np.median(errors, axis=0), "errors": errors}

    def measure(key: jax.Array, sketch_name: str) -> list[Record]:
        sketch = sketches.BY_NAME[sketch_name](size)
        records = []
        for rule in ("global", "scaled"):
            runs = [
                sketched_run(seed, problem, sketch, rule, num_workers, max_steps)
                for seed in jax.random.split(key, num_seeds)
            ]
            iterates, step_sizes, steps, codes = map(np.array, zip(*runs, strict=True))
            records.append(
                {
                    **record(sketch_name, rule, iterates[:, : steps.max() + 1]),
                    "step_size": np.median(step_sizes[:, : steps.min()], axis=0),
                    "status": jsketch.Status(int(codes.max())).name,
                }
            )
        return records

    return {
        f"{panel}, {EXACT}": lambda _: [record(EXACT, None, exact[None, : max_steps + 1])],
        **{f"{panel}, {name}": partial(measure, sketch_name=name) for name in sketch_names},
    }


def steps_to_target(record: Record) -> int | None:
    return next((t for t, error in enumerate(record["error"]) if error <= TARGET_ERROR), None)


def runs_of(record: Record) -> np.ndarray:
    """Errors `[seeds, steps]`. A stored result may have only one run's."""
    return np.array(record.get("errors", [record["error"]]))


def _range_of_steps(record: Record) -> str:
    steps = [steps_to_target({"error": run}) for run in runs_of(record)]
    reached = [count for count in steps if count is not None]
    most = "more" if None in steps else max(reached)
    return f"{min(reached)} to {most}" if reached else "-"


def summarize(result: Result) -> list[Record]:
    return [
        {
            "problem": record["panel"],
            "sketch": record["sketch"],
            "regularizer": record["rule"],
            f"steps to {TARGET_ERROR:g}": steps_to_target(record),
            "over the seeds": _range_of_steps(record),
            "steps run": len(record["error"]) - 1,
            "last error": record["error"][-1],
        }
        for record in result.records
    ]


def draw(result: Result) -> plotting.Figure:
    panels = result.distinct("panel")
    ylabel = r"relative error, $\|x_t - x^*\| \,/\, \|x^*\|$"
    figure, row = plotting.panels(panels, "step, $t$", ylabel)
    for axes, panel in zip(row, panels, strict=True):
        last_step = 1
        for record in result.select(panel=panel):
            # A curve ends where it leaves the panel: below that it shows only rounding.
            error = np.array(record["error"])
            error = error[: 1 + np.argmax([*(error < _LOWEST_ERROR_SHOWN), True])]
            last_step = max(last_step, len(error) - 1)
            if record["sketch"] == EXACT:
                axes.plot(error, "-.", color="black", linewidth=1, label=EXACT)
            else:
                style, runs = sketches.style(record["sketch"], record["rule"]), runs_of(record)
                axes.plot(error, markevery=2, **style)
                band = np.arange(runs.shape[1]), runs.min(axis=0), runs.max(axis=0)
                axes.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
        axes.set(xlim=(0, last_step), ylim=(_LOWEST_ERROR_SHOWN, 2))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    plotting.legend(figure, ["global", "scaled"])
    return figure
