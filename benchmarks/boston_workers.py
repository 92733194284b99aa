"""Surrogate workers a second on Boston housing, against a NumPy loop over DPPy's sampler."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jsketch
from benchmarks import _dppy, _harness
from experiments.harness import datasets
from jsketch import problems, sketches

L2 = 10.0
SKETCH_SIZE = 20
_REPEATS = 5


def measure(quick: bool) -> Iterator[_harness.Table]:
    jax.config.update("jax_enable_x64", True)
    features, targets = datasets.boston()
    hessian = features.T @ features + L2 * np.eye(features.shape[1])
    exact = np.linalg.solve(hessian, features.T @ targets)
    our_workers, their_workers = (2_000, 100) if quick else (20_000, 1_000)

    def describe(name: str, workers: int, timing: _harness.Timing) -> dict:
        value, stderr = timing.result
        return {
            "method": name,
            "workers": workers,
            "workers a second": workers / timing.warm,
            "first call (s)": timing.cold,
            "relative error": np.linalg.norm(value - exact) / np.linalg.norm(exact),
            "its standard error": np.linalg.norm(stderr) / np.linalg.norm(exact),
        }

    copies = _harness.distinct_copies(features, 1 + _REPEATS)

    def ours() -> tuple[jax.Array, jax.Array]:
        estimate = jsketch.sketch_and_solve(
            jax.random.key(0),
            problems.ridge(next(copies), targets, l2=L2),
            sketches.surrogate(sketches.leverage(SKETCH_SIZE)),
            num_workers=our_workers,
        )
        estimate.check()
        return estimate.value, estimate.stderr

    rows = [describe("jsketch", our_workers, _harness.time_calls(ours, _REPEATS))]
    for mode in _dppy.SPECTRAL_MODES:
        timing = _harness.time_calls(partial(numpy_loop, features, targets, their_workers, mode))
        rows.append(describe(f"NumPy and DPPy, {mode}", their_workers, timing))
    fastest_peer = max(row["workers a second"] for row in rows[1:])
    for row in rows:
        row["speed-up"] = row["workers a second"] / fastest_peer
    yield _harness.Table(f"Surrogate of leverage sampling, λ = {L2:g}, m = {SKETCH_SIZE}", rows)


def numpy_loop(
    features: np.ndarray, targets: np.ndarray, workers: int, mode: str
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the same estimate and its standard error, with all shared work done once."""
    dpp = _dppy.decomposed(features, L2)
    scores = dpp.eig_vecs**2 @ dpp.K_eig_vals
    extra_rows = SKETCH_SIZE - scores.sum()
    penalty = L2 * extra_rows / SKETCH_SIZE * np.eye(features.shape[1])
    cumulative = np.cumsum(scores) / scores.sum()
    weights = np.sqrt(scores.sum() / (SKETCH_SIZE * scores))
    features, targets = features * weights[:, None], targets * weights

    random = np.random.RandomState(0)
    solutions = np.empty((workers, features.shape[1]))
    for worker in range(workers):
        independent = cumulative.searchsorted(random.random_sample(random.poisson(extra_rows)))
        drawn = np.concatenate([dpp.sample_exact(mode, random_state=random), independent])
        rows = features[drawn]
        solutions[worker] = np.linalg.solve(rows.T @ rows + penalty, targets[drawn] @ rows)
    return solutions.mean(axis=0), solutions.std(axis=0, ddof=1) / np.sqrt(workers)


if __name__ == "__main__":
    _harness.main(measure)
