"""The fitting problems that solvers are timed on, and an independent solution of each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

import jsketch
from experiments.harness import datasets


class Workload(NamedTuple):
    """Labels are ±1, or for softmax from 0, and there is no intercept.

    Attributes:
        l2: For softmax it may be a path.
        longest: A peer is stopped at this multiple of jsketch's cold time, at the latest.
    """

    title: str
    load: Callable[[], tuple[Any, np.ndarray]]
    l2: Any
    losses: tuple[str, ...] = ("logistic",)
    longest: float = math.inf


def synthetic(rows: int, columns: int, decades: float, heavy_tails: bool) -> tuple[Any, np.ndarray]:
    """Gaussian or t₃ rows, in a random basis, with singular values spread over `decades`."""
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    mixing = np.logspace(0, -decades, columns)[:, None] * basis
    features = np.empty((rows, columns))
    for block in np.array_split(features, max(rows // 10_000, 1)):
        block[:] = random.standard_normal(block.shape) @ mixing
        if heavy_tails:
            block /= np.sqrt(random.chisquare(3, (len(block), 1)) / 3)
    margins = features @ random.standard_normal(columns)
    chances = scipy.special.expit(2 * margins / margins.std())
    return features, np.where(random.random(rows) < chances, 1.0, -1.0)


def embeddings(rows: int, columns: int, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors like an encoder's: a common mean, a decaying spectrum, and classes in groups."""
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    mixing = np.arange(1, columns + 1)[:, None] ** -0.5 * basis
    groups = random.standard_normal((classes // 5 + 1, columns))[np.arange(classes) // 5]
    centers = (3 * groups + 2 * random.standard_normal((classes, columns))) / columns**0.5
    labels, mean = random.integers(classes, size=rows), random.standard_normal(columns)
    features = np.empty((rows, columns))
    parts = (np.array_split(whole, max(rows // 10_000, 1)) for whole in (features, labels))
    for block, own in zip(*parts, strict=True):
        block[:] = (mean + centers[own] + random.standard_normal(block.shape)) @ mixing
        block /= np.linalg.norm(block, axis=1, keepdims=True)
    return features, labels


def workloads(quick: bool) -> dict[str, Workload]:
    both = ("logistic", "ridge")
    small = Workload("Small, 1,000 × 20", lambda: synthetic(1000, 20, 1, False), 1.0)
    if quick:
        return {"small": small._replace(losses=both)}
    return {
        "fashion": Workload(
            "Fashion-MNIST, 60,000 × 784",
            lambda: datasets.even_against_odd(datasets.fashion_mnist()),
            1.0,
            both,
        ),
        "heavy": Workload(
            "Heavy tails, 200,000 × 1,000", lambda: synthetic(200_000, 1000, 3, True), 1e-3, both
        ),
        "cifar": Workload("CIFAR-10, 10,000 × 3,072", datasets.cifar10, 1.0),
        "a9a": Workload("a9a, 32,561 × 123, sparse", datasets.a9a, 1.0),
        "easy": Workload(
            "Well conditioned, 500,000 × 100", lambda: synthetic(500_000, 100, 0, False), 1.0
        ),
        "small": small,
    }


def reference(
    features: Any, labels: np.ndarray, l2: Any, loss: str, x: np.ndarray
) -> tuple[np.ndarray, float]:
    """What the peers are judged by, in float64, and the error of x; for softmax, a bound on it."""
    if loss != "softmax":
        exact = polish(features, labels, l2, loss, x)
        return exact, float(np.linalg.norm(x - exact) / np.linalg.norm(exact))
    features = features.astype(float, copy=False)
    if x.dtype == np.float32:
        # NumPy would take minutes to find the minimiser, but can confirm a fit in float64.
        with jax.enable_x64(True):
            problem = jsketch.problems.softmax(features, labels, l2=1.0)
            precise = np.asarray(jsketch.solve_path(jax.random.key(0), problem, np.ravel(l2)).x)
        exact, bound = reference(features, labels, l2, loss, precise.reshape(x.shape))
        errors = np.linalg.norm(x - exact, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1))
        return exact, float(errors.max() + bound)
    points = zip(x.reshape(-1, *x.shape[-2:]), np.ravel(l2), strict=True)
    bound = max(softmax_bound(features, labels, value, point) for point, value in points)
    if bound > 2e-7:
        raise RuntimeError(f"NumPy confirms the solution only to {bound:.1e}.")
    return x, bound


def softmax_bound(features: Any, labels: np.ndarray, l2: float, x: np.ndarray) -> float:
    """On the relative error of x: by strong convexity, that is at most the gradient over l2."""
    residuals = scipy.special.softmax(features @ x, axis=1)
    residuals[np.arange(len(labels)), labels] -= 1
    return float(np.linalg.norm(residuals.T @ features / l2 + x.T) / np.linalg.norm(x))


def polish(features: Any, labels: np.ndarray, l2: float, loss: str, x: np.ndarray) -> np.ndarray:
    """The minimiser, by Newton's method in NumPy from a point near it."""
    features, x, logistic = features.astype(float, copy=False), x.astype(float), loss == "logistic"
    chances = scipy.special.expit(features @ x)
    scale = np.sqrt(chances * (1 - chances) if logistic else np.ones(len(labels)))
    hessian = l2 * np.eye(len(x))
    for start in range(0, len(labels), 10_000):
        block = features[start : start + 10_000]
        block = block.toarray() if scipy.sparse.issparse(block) else block
        block = block * scale[start : start + 10_000, None]
        hessian += block.T @ block
    factor = scipy.linalg.cho_factor(hessian)
    for _ in range(10):
        margins = features @ x
        slopes = -labels * scipy.special.expit(-labels * margins) if logistic else margins - labels
        step = scipy.linalg.cho_solve(factor, slopes @ features + l2 * x)
        x = x - step
        if np.linalg.norm(step) <= 1e-10 * np.linalg.norm(x):
            return x
    raise RuntimeError("Newton's method did not confirm the solution that it started from.")
