"""The check of a plain sketch: the law of its draws, and the workers that solve them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.stats

import jsketch
from benchmarks.accelerator.checks._shared import DIRECT, L2, agrees, close, data, key, reference
from benchmarks.accelerator.parts import Jobs, Row
from jsketch import problems

ROWS, SIZE, _DRAWS, _WORKERS = 100, 24, 2000, 8


def jobs(named: dict[str, Any]) -> Jobs:
    return {name: partial(_check, name, sketch) for name, sketch in named.items()}


def _check(name: str, sketch: Any) -> Iterator[Row]:
    features, targets = data("ridge", ROWS, 5)
    both = np.column_stack([features, targets])

    @jax.jit
    def run(key: jax.Array, features: jax.Array, targets: jax.Array, both: jax.Array) -> Any:
        def sketched(worker: Any) -> jax.Array:
            return sketch.draw(jax.random.fold_in(key, worker), features, L2) @ both

        options: dict[str, Any] = {"num_workers": _WORKERS, "local_l2": L2, "keep_workers": True}
        problem = problems.ridge(features, targets, l2=L2)
        estimate = jsketch.sketch_and_solve(key, problem, sketch, **options)
        return estimate, jax.vmap(sketched)(np.arange(_DRAWS))

    estimate, draws = run(key(), features, targets, both)
    draws = np.asarray(draws, float)
    grams = draws.mT @ draws
    # E[SᵀS] = I, but for weights of 1/√(m·pᵢ − lᵢ), which with pᵢ = lᵢ/d_λ are all larger alike.
    dimension = reference.leverage_scores(features, L2).sum()
    scale = SIZE / (SIZE - dimension) if name == "reweighted" else 1
    yield agrees(grams.mean(axis=0), scipy.stats.sem(grams), scale * both.T @ both, "mean Gram")
    hessians = grams[:_WORKERS, :-1, :-1] + L2 * np.eye(features.shape[1])
    exact = np.linalg.solve(hessians, grams[:_WORKERS, :-1, -1:])[..., 0]
    yield close(estimate.check().per_worker, exact, DIRECT, "workers, on the same draws")
