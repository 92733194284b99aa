"""The problems that distributed fits are measured on, and jsketch's two routes."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jsketch
from benchmarks import _harness, _workloads
from experiments.harness import datasets
from jsketch import problems

DEVICES = 8
TARGET = 1e-6
# jsketch gets the first of these that reaches the target, since its peers are stopped right there.
TOLERANCES = (1e-5, 3e-6, 1e-6, 1e-7)
LOSSES = ("ridge", "logistic")
# With so few steps allowed, the default solver sums a Gram matrix from the start.
ROUTES: dict[str, dict[str, Any]] = {"jsketch": {}, "jsketch, Gram matrix": {"max_steps": 50}}


class Data(NamedTuple):
    """The rows are shuffled. `classes` is what they are sorted by, and `labels` is ±1."""

    title: str
    features: np.ndarray
    labels: np.ndarray
    classes: np.ndarray
    l2: float

    def ordered(self, order: np.ndarray) -> "Data":
        rows = self.features[order], self.labels[order], self.classes[order]
        return Data(self.title, *rows, self.l2)

    def by_class(self) -> "Data":
        return self.ordered(np.argsort(self.classes, kind="stable"))

    def problem(self, loss: str, **options: Any) -> problems.Problem:
        return getattr(problems, loss)(self.features, self.labels, l2=self.l2, **options)

    def minimizer(self, loss: str) -> np.ndarray:
        near = np.asarray(jsketch.solve(jax.random.key(0), self.problem(loss)).x)
        return _workloads.polish(self.features, self.labels, self.l2, loss, near)


def load(name: str) -> Data:
    if name == "cifar":
        features, labels = datasets.cifar10()
        data = Data("CIFAR-10, 10,000 × 3,072, λ = 10", features, labels, labels, 10.0)
    elif name == "fashion":
        fashion = datasets.fashion_mnist()
        features, labels = datasets.even_against_odd(fashion)
        data = Data("Fashion-MNIST, 60,000 × 784, λ = 1", features, labels, fashion[1], 1.0)
    else:
        features, labels = _workloads.synthetic(1600, 136, 2, heavy_tails=False)
        data = Data("Made up, 1,600 × 136, λ = 1", features, labels, labels, 1.0)
    data = data._replace(features=_harness.cast(features), labels=_harness.cast(labels))
    return data.ordered(np.random.default_rng(0).permutation(len(data.labels)))


def relative_error(x: Any, minimizer: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(x) - minimizer) / np.linalg.norm(minimizer))
