"""Ridge on 24,000 × 17,000 random Fourier features, on one device, against scikit-learn."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg
from sklearn.linear_model import Ridge

import jsketch
from benchmarks import _harness, _sharded
from benchmarks._sharded import TARGET
from jsketch import problems

SHAPE, QUICK_SHAPE, L2 = (24_000, 17_000), (600, 400), 0.1


def measure(quick: bool) -> Iterator[_harness.Table]:
    shape = QUICK_SHAPE if quick else SHAPE
    rows = {"scikit-learn cholesky": _harness.in_fresh_process(run, cholesky, quick)}
    exact = rows["scikit-learn cholesky"]["x"]
    rows["jsketch"] = _harness.in_fresh_process(run, solve, quick)
    rows["SciPy's conjugate gradients"] = _harness.in_fresh_process(run, krylov, quick, exact)
    for row in rows.values():
        row["error"] = _sharded.relative_error(row.pop("x"), exact)
    yield _harness.Table(
        f"{shape[0]:,} × {shape[1]:,}, λ = {L2}",
        [{"solver": name, **row} for name, row in rows.items()],
    )


def fourier_features(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    """For a Gaussian kernel whose width is scikit-learn's `gamma="scale"`."""
    data, (n, d) = _sharded.load("made up" if quick else "fashion"), QUICK_SHAPE if quick else SHAPE
    inputs, random = data.features[:n], np.random.default_rng(0)
    spread = np.sqrt(2 / (inputs.shape[1] * inputs.var()))
    features = inputs @ random.normal(0, spread, (inputs.shape[1], d))
    features += random.uniform(0, 2 * np.pi, d)
    np.cos(features, out=features)
    features *= np.sqrt(2 / d)
    return features, data.labels[:n]


def run(fit: Any, quick: bool, *arguments: Any) -> dict[str, Any]:
    """One cold call."""
    jax.config.update("jax_enable_x64", True)
    features, labels = fourier_features(quick)
    before, start = _harness.resident_mb(), time.perf_counter()
    x, steps = fit(features, labels, *arguments)
    seconds = time.perf_counter() - start
    return {"x": x, "seconds": seconds, "steps": steps, "memory (MB)": _harness.peak_mb() - before}


def solve(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, int]:
    problem = problems.ridge(_harness.read_only(features), labels, l2=L2)
    solution = jsketch.solve(jax.random.key(0), problem, tol=TARGET).check()
    return np.asarray(solution.x), int(solution.num_steps)


def cholesky(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, None]:
    model = Ridge(L2, fit_intercept=False, copy_X=False, solver="cholesky")
    return model.fit(features, labels).coef_, None


def krylov(features: np.ndarray, labels: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, int]:
    """What scikit-learn's `sparse_cg` runs, stopped for free as soon as it is accurate."""
    iterates = []

    def record(x: np.ndarray) -> None:
        iterates.append(x.copy())
        if _sharded.relative_error(x, exact) <= TARGET:
            raise StopIteration

    hessian = scipy.sparse.linalg.LinearOperator(
        (len(exact),) * 2, lambda v: (features @ v) @ features + L2 * v, dtype=features.dtype
    )
    with contextlib.suppress(StopIteration):
        scipy.sparse.linalg.cg(hessian, labels @ features, rtol=0, callback=record)
    return iterates[-1], len(iterates)


if __name__ == "__main__":
    _harness.main(measure)
