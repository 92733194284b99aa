"""Measures the error of the distributed Newton sketch against its steps."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.ticker import MaxNLocator

import jsketch
from experiments.harness import plotting, sketches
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


@partial(jax.jit, static_argnames=("rule", "num_workers", "max_steps"))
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
) -> dict[str, Task]:
    """Returns the tasks of one panel: exact Newton, then each sketch with both regularizers."""
    exact = exact_iterates(problem, dimension)

    def record(sketch_name: str, rule: str | None, iterates: np.ndarray) -> Record:
        error = np.linalg.norm(iterates - exact[-1], axis=1) / np.linalg.norm(exact[-1])
        return {"panel": panel, "sketch": sketch_name, "rule": rule, "error": error}

    def measure(key: jax.Array, sketch_name: str) -> list[Record]:
        sketch = sketches.BY_NAME[sketch_name](size)
        records = []
        for rule in ("global", "scaled"):
            iterates, step_sizes, steps, code = jax.device_get(
                sketched_run(key, problem, sketch, rule, num_workers, max_steps)
            )
            records.append(
                {
                    **record(sketch_name, rule, iterates[: steps + 1]),
                    "step_size": step_sizes[:steps],
                    "status": jsketch.Status(int(code)).name,
                }
            )
        return records

    return {
        f"{panel}, {EXACT}": lambda _: [record(EXACT, None, exact[: max_steps + 1])],
        **{f"{panel}, {name}": partial(measure, sketch_name=name) for name in sketch_names},
    }


def steps_to_target(record: Record) -> int | None:
    return next((t for t, error in enumerate(record["error"]) if error <= TARGET_ERROR), None)


def summarize(result: Result) -> list[Record]:
    return [
        {
            "problem": record["panel"],
            "sketch": record["sketch"],
            "regularizer": record["rule"],
            f"steps to {TARGET_ERROR:g}": steps_to_target(record),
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
                axes.plot(error, color="black", linewidth=1, label=EXACT)
            else:
                axes.plot(error, markevery=2, **sketches.style(record["sketch"], record["rule"]))
        axes.set(xlim=(0, last_step), ylim=(_LOWEST_ERROR_SHOWN, 2))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    plotting.legend(figure, ["global", "scaled"])
    return figure
