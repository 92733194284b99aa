"""Whether the scaled λ′ beats the global λ in the optax optimizers, over the number of workers.

The problem is softmax regression on the digits, in float64, with `uniform` sketches.
"""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import _harness, _models, _optimizers
from benchmarks._models import Task
from jsketch import optimizers, sketches

L2, SIZE, GAP = 0.01, 128, 1e-6
RULES = "scaled", "global"
UPDATES = {"adaptive": optimizers.newton_sketch, "direct": optimizers.direct_newton_sketch}
MOST_SECONDS = 30


def settings(num_workers: int, rule: str) -> dict[str, Any]:
    sketch, key = sketches.uniform(SIZE), jax.random.key(0)
    return {"sketch": sketch, "num_workers": num_workers, "key": key, "local_l2": rule}


def estimate_error(
    task: Task, hessian: np.ndarray, options: dict[str, Any], seeds: Sequence[int]
) -> float:
    """Of the direct Ĥ⁻¹g at `task.params`, for a random g, relative and in the Hessian's norm."""
    optimizer = optimizers.scale_by_direct_newton_sketch(task.predict, task.loss, l2=L2, **options)
    unravel, errors = ravel_pytree(task.params)[1], []
    state = optimizer.init(task.params)
    for seed in seeds:
        exact = np.random.default_rng(seed).normal(size=len(hessian))
        found, state = optimizer.update(
            unravel(hessian @ exact), state, task.params, batch=task.data
        )
        error = np.asarray(ravel_pytree(found)[0]) - exact
        errors.append(np.sqrt(error @ hessian @ error / (exact @ hessian @ exact)))
    return statistics.mean(errors)


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_x64", True)
    seeds = range(1 if quick else 3)
    tasks = [_models.digits(seed)._replace(l2=L2) for seed in seeds]
    first = tasks[0]
    best = _optimizers.on_whole_data(_optimizers.lbfgs(first, 30), first, 2)
    x, unravel = ravel_pytree(best.params)
    hessian = np.asarray(jax.hessian(lambda x: first.objective(unravel(x), first.data))(x))
    rows = []
    for count in (4,) if quick else (1, 4, 16, 64):
        row: dict[str, Any] = {"workers": count}
        for rule in RULES:
            at_best, options = first._replace(params=best.params), settings(count, rule)
            row[f"one estimate's error, {rule}"] = estimate_error(at_best, hessian, options, seeds)
        for (kind, build), rule in itertools.product(UPDATES.items(), RULES):
            method = _optimizers.newton_sketch(first, build, **settings(count, rule))
            row[f"{kind} updates, {rule}"] = statistics.fmean(
                _optimizers.on_whole_data(method, task, MOST_SECONDS, best.least * (1 + GAP)).turns
                for task in tasks
            )
        rows.append(row)
    dimension = np.sum(1 - L2 / np.linalg.eigvalsh(hessian))
    title = f"l2 = {L2:g}, m = {SIZE}, d_λ = {dimension:.0f} at the minimiser; updates to {GAP:g}"
    yield _harness.Table(title, rows)


if __name__ == "__main__":
    _harness.main(measure)
