"""The seconds to the first answers at the prompt, and to the same answers again.

Each row is a fresh process with no compilation cache, in the default float32. Imports are not
timed. The peers compile nothing, and so show what the wait is for.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import jsketch
from benchmarks import _harness, _workloads
from experiments.harness import datasets
from jsketch import problems, sketches

WORKER_COUNTS = (10, 100, 300, 1_000, 3_000)
SKETCH_SIZES = (20, 30, 50, 100)
_SKETCHES: dict[str, Callable[[int], sketches.Sketch]] = {
    "surrogate": lambda size: sketches.surrogate(sketches.leverage(size)),
    "uniform": sketches.uniform,
    "gaussian": sketches.gaussian,
}


def readme() -> Callable[[], Any]:
    features = np.random.default_rng(0).normal(size=(500, 10))

    def call() -> Any:
        problem = problems.ridge(features, features.sum(axis=1), l2=100.0)
        key, sketch = jax.random.key(0), sketches.surrogate(sketches.leverage(20))
        return jsketch.sketch_and_solve(key, problem, sketch, num_workers=10_000).check().value

    return call


def boston_loop(sketch: str) -> Callable[[], Any]:
    features, targets = datasets.boston()

    def call() -> Any:
        problem, key = problems.ridge(features, targets, l2=10.0), jax.random.key(0)
        return [
            jsketch.sketch_and_solve(key, problem, _SKETCHES[sketch](size), num_workers=count).value
            for count, size in itertools.product(WORKER_COUNTS, SKETCH_SIZES)
        ]

    return call


def logistic_fits(solver: str) -> Callable[[], Any]:
    features, labels = _workloads.synthetic(1000, 20, 1, False)

    def fit(n: int) -> Any:
        if solver == "scikit-learn":
            model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-6)
            return model.fit(features[:n], labels[:n]).coef_
        problem = problems.logistic(features[:n], labels[:n], l2=1.0)
        return jsketch.solve(jax.random.key(0), problem).check().x

    return lambda: [fit(n) for n in np.linspace(500, 1000, 20, dtype=int)]


def _seconds(workload: Callable[..., Callable[[], Any]], *arguments: Any) -> dict[str, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    cold, warm, _ = _harness.time_calls(workload(*arguments), repeats=5)
    return {"first time (s)": cold, "again (s)": warm}


def measure(quick: bool) -> Iterator[_harness.Table]:
    workloads: dict[str, tuple[Any, ...]] = {"The README's sketch_and_solve": (readme,)}
    for sketch in () if quick else _SKETCHES:
        workloads[f"Boston, 5 worker counts × 4 sizes, {sketch}"] = boston_loop, sketch
    for solver in () if quick else ("jsketch", "scikit-learn"):
        workloads[f"20 logistic fits of 500 to 1,000 rows, {solver}"] = logistic_fits, solver
    rows = [
        {"calls": name} | _harness.in_fresh_process(_seconds, *workload)
        for name, workload in workloads.items()
    ]
    yield _harness.Table("From a fresh process", rows)


if __name__ == "__main__":
    _harness.main(measure)
