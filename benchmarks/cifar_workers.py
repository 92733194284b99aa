"""Workers on wide data, set-up and compilation included, against a loop in NumPy and SciPy."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

import jsketch
from benchmarks import _harness
from experiments.harness import datasets, sketches
from experiments.harness.ridge import ExactRidge

L2 = 100.0
# A surrogate has no peer here: DPPy takes seconds for each draw of this size.
SKETCHES = {"uniform": True, "Gaussian": True, "surrogate uniform": False}
# The loop's workers all cost the same, so a few of them give its time for any number.
_TIMED_PEER_WORKERS = 20


def load(quick: bool) -> datasets.Dataset:
    data = datasets.even_against_odd(datasets.mnist_5k()) if quick else datasets.cifar10()
    return datasets.Dataset(*(part.astype(np.float32) for part in data))


def measure(quick: bool) -> Iterator[_harness.Table]:
    size, num_workers = (330, 40) if quick else (1000, 400)
    ridge = ExactRidge(datasets.Dataset(*(part.astype(float) for part in load(quick))))
    rows = []
    for name, has_peer in SKETCHES.items():
        seconds, value, peak = _harness.in_fresh_process(ours, quick, name, size, num_workers)
        row: dict[str, Any] = {"sketch": name, "jsketch (s)": seconds, "peak (MB)": peak}
        row["error"] = ridge.relative_error(L2)(value)
        if has_peer:
            set_up, each = _harness.in_fresh_process(numpy_loop, quick, name, size)
            row["NumPy loop (s)"] = set_up + num_workers * each
            row["speed-up"] = row["NumPy loop (s)"] / seconds
        rows.append(row)
    title = "{:,} × {:,}, float32, λ = {:g}, m = {:,}, {} workers"
    yield _harness.Table(title.format(*ridge.data.features.shape, L2, size, num_workers), rows)


def ours(quick: bool, name: str, size: int, num_workers: int) -> tuple[float, Any, float]:
    data, sketch = load(quick), sketches.BY_NAME[name](size)

    def estimate() -> jax.Array:
        problem, key = jsketch.problems.ridge(*data, l2=L2), jax.random.key(0)
        return jsketch.sketch_and_solve(key, problem, sketch, num_workers=num_workers).check().value

    seconds, value = _harness.timed(estimate)
    return seconds, np.asarray(value), _harness.peak_mb()


def numpy_loop(quick: bool, name: str, size: int) -> tuple[float, float]:
    """The seconds for λ′, and for a worker that solves its m × m system with SciPy's BLAS."""
    (features, targets), random = load(quick), np.random.default_rng(0)
    (n, d), blas = features.shape, scipy.linalg.blas

    def factor(gram: np.ndarray, l2: float) -> np.ndarray:
        gram[np.diag_indices(len(gram))] += l2
        return scipy.linalg.cholesky(gram, overwrite_a=True, check_finite=False)

    def scaled_l2() -> float:
        inverse, _ = scipy.linalg.lapack.strtri(factor(blas.ssyrk(1, features.T), L2))
        return L2 * (1 - (d - L2 * float(np.sum(inverse**2))) / size)

    def worker() -> np.ndarray:
        if name == "uniform":
            drawn, scale = random.integers(n, size=size), (n / size) ** 0.5
            columns, rhs = (scale * features[drawn]).T, scale * targets[drawn]
        else:
            matrix = random.standard_normal((size, n), np.float32).T
            columns = blas.sgemm(size**-0.5, features.T, matrix)
            rhs = blas.sgemv(size**-0.5, matrix, targets, trans=True)
        upper = factor(blas.ssyrk(1, columns, trans=True), local_l2)
        return blas.sgemv(
            1, columns, scipy.linalg.cho_solve((upper, False), rhs, check_finite=False)
        )

    set_up, local_l2 = _harness.timed(scaled_l2)
    return set_up, _harness.time_calls(worker, _TIMED_PEER_WORKERS).warm


if __name__ == "__main__":
    _harness.main(measure)
