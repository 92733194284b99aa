"""The checks' data, their references, and their two kinds of comparison."""

import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.special
import scipy.stats

import jsketch
from benchmarks.accelerator.parts import Row, judged

# Ten times the default `tol` for a fit. What is computed directly gets less than TF32 would cost.
FIT, DIRECT = 1e-3, 1e-4
L2 = 5.0


def _load_references() -> Any:
    """The test suite's. By path, since an installed package that is named `tests` would win."""
    path = Path(__file__).parents[3] / "tests" / "reference.py"
    spec = importlib.util.spec_from_file_location("reference", path)
    assert spec and spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


reference = _load_references()


def key() -> jax.Array:
    return jax.random.key(0)


def data(loss: str, n: int = 300, d: int = 12, density: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """Features and targets in float64, with values that float32 holds exactly."""
    random = np.random.default_rng(0)
    features = random.standard_normal((n, d)) * np.logspace(0, -1, d)
    features *= random.random((n, d)) < density
    margins = features @ random.standard_normal((d, 10 if d > 100 else 4))
    margins /= margins.std()
    if loss == "softmax":
        return _rounded(features), np.argmax(margins + random.gumbel(size=margins.shape), axis=1)
    targets = {
        "ridge": margins[:, 0] + random.normal(1, size=n),
        "logistic": random.random(n) < scipy.special.expit(2 * margins[:, 0] + 0.5),
        "poisson": random.poisson(np.exp(margins[:, 0] / 2 + 0.5)),
    }
    return _rounded(features), _rounded(targets[loss])


def _rounded(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32).astype(float)


def close(found: Any, exact: Any, allowed: float = FIT, what: str = "relative error") -> Row:
    if np.shape(found) != np.shape(exact) or found.dtype != np.float32:
        raise TypeError(f"got {found.dtype}{np.shape(found)}, not float32{np.shape(exact)}")
    return {"what": what} | judged(reference.relative_error(found, exact), allowed)


def agrees(mean: Any, stderr: Any, exact: np.ndarray, what: str = "bias") -> Row:
    """The worst coordinate in standard errors, against the number that chance seldom exceeds."""
    worst = np.max(np.abs(np.asarray(mean, float) - exact) / np.asarray(stderr, float))
    allowed = scipy.stats.norm.isf(reference.FALSE_ALARM / 2 / exact.size)
    return {"what": f"{what}, in standard errors"} | judged(worst, allowed)


def fit(
    loss: str,
    shape: tuple[int, int] = (300, 12),
    density: float = 1,
    stored: Callable[[np.ndarray], Any] = np.asarray,
    build: Callable[..., Any] | None = None,
    **solving: Any,
) -> Iterator[Row]:
    """Checks `solve`, with weights and an intercept."""
    features, targets = data(loss, *shape, density)
    options = {"l2": L2, "intercept": True, "weights": 1.0 + np.arange(shape[0]) % 3}
    problem = (build or getattr(jsketch.problems, loss))(stored(features), targets, **options)
    found = jsketch.solve(key(), problem, **solving).check().x
    if loss == "softmax":
        yield close(found, reference.softmax_minimizer(features, targets, **options))
    else:
        yield close(found, reference.minimizer(loss, features, targets, **options))
