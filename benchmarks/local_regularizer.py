"""Where a partition's adaptive λ′ beats the global λ, over sketch sizes and worker counts."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jsketch
from benchmarks import _harness, _sharded
from jsketch import problems, sketches

L2 = 1000.0
SIZES, WORKERS = (100, 200, 800), (4, 16, 64)
MOST_STEPS = 300


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_x64", True)
    data = _sharded.load("made up" if quick else "fashion")
    features = data.features
    if not quick:  # Sums of 2 × 2 pixels.
        features = features.reshape(-1, 14, 2, 14, 2).sum(axis=(2, 4)).reshape(-1, 196)
    spectrum, basis = np.linalg.eigh(features.T @ features)
    exact = basis @ (data.labels @ features @ basis / (spectrum + L2))
    problem = problems.ridge(features, data.labels, l2=L2)
    settings = [(SIZES[0], WORKERS[0])] if quick else itertools.product(SIZES, WORKERS)
    yield _harness.Table(
        f"Ridge on {len(features):,} × {len(exact)}, λ = {L2:g}, "
        f"d_λ = {np.sum(spectrum / (spectrum + L2)):.0f}",
        [{"m": m, "q": q} | compare(problem, sketches.partition(m), q, exact) for m, q in settings],
    )


def compare(
    problem: problems.Problem, sketch: sketches.Sketch, num_workers: int, exact: np.ndarray
) -> dict[str, Any]:
    key = jax.random.key(0)
    row: dict[str, Any] = {}
    for name, rule in ("λ", "global"), ("λ′", "adaptive"):
        options: dict[str, Any] = {"sketch": sketch, "num_workers": num_workers, "local_l2": rule}
        step = jsketch.newton_step(key, problem, np.zeros_like(exact), **options).check().value
        row[f"one step's error, {name}"] = _sharded.relative_error(-step, exact)
        for method in "newton_sketch", "accelerated":
            with warnings.catch_warnings(action="ignore", category=jsketch.StatusWarning):
                found = jsketch.solve(
                    key, problem, method=method, max_steps=MOST_STEPS, keep_iterates=True, **options
                )
            errors = np.array(
                [_sharded.relative_error(x, exact) for x in np.asarray(found.history.x)]
            )
            row[f"{method} steps, {name}"] = next(
                iter(np.flatnonzero(errors <= _sharded.TARGET)), None
            )
    return dict(sorted(row.items(), key=lambda item: (not item[0].startswith("one"), item[0])))


if __name__ == "__main__":
    _harness.main(measure)
