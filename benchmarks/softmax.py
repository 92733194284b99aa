"""The time to fit softmax regression, and a path of it, to a given error, against others."""

from collections.abc import Iterator

import numpy as np

from benchmarks import _comparison, _harness
from benchmarks._workloads import Workload, embeddings
from experiments.harness import datasets

_SOFTMAX = ("softmax",)


def workloads(quick: bool) -> dict[str, Workload]:
    n, d, k = (1000, 20, 20) if quick else (30_000, 384, 100)
    title = f"Embeddings, {n:,} × {d}, {k} classes"
    probe = Workload(title, lambda: embeddings(n, d, k), 0.01, _SOFTMAX, longest=10)
    found = {
        "embeddings": probe,
        "path": probe._replace(l2=tuple(np.logspace(1, -2, 15).tolist()), longest=3.5),
    }
    title = "Fashion-MNIST, 60,000 × 784, 10 classes"
    fashion = Workload(title, datasets.fashion_mnist, 1.0, _SOFTMAX, longest=16)
    return found if quick else found | {"fashion": fashion}


def growth(quick: bool) -> Iterator[_harness.Table]:
    title, rows = "embeddings, 384 columns, 20 classes", 1000 if quick else 20_000
    yield _comparison.growth(title, lambda n: embeddings(n, 384, 20), rows, 0.01, "softmax")


def many_classes(quick: bool) -> Iterator[_harness.Table]:
    n, d, k = (2000, 64, 50) if quick else (20_000, 1024, 1000)
    row = _comparison.alone(embeddings(n, d, k), 0.1, "softmax", repeats=0)
    yield _harness.Table(f"Embeddings, {n:,} × {d:,}, {k:,} classes, l2 = 0.1", [row])


if __name__ == "__main__":
    _comparison.main("softmax", __doc__, workloads, {"growth": growth, "many": many_classes})
