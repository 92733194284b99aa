"""A gradient's two sparse products, in jsketch's representation and in the alternatives."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import jsketch
from benchmarks import _harness

_LARGEST_PADDED_BYTES = 1e9


def _megabytes(tree: Any) -> float:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) / 1e6


def _padded(features: scipy.sparse.csr_array) -> tuple[jax.Array, jax.Array]:
    lengths = np.diff(features.indptr)
    filled = np.arange(lengths.max()) < lengths[:, None]
    values, columns = np.zeros(filled.shape), np.zeros(filled.shape, np.int32)
    values[filled], columns[filled] = features.data, features.indices
    return jax.device_put((values, columns))


def _padded_gradient(matrix: tuple[jax.Array, jax.Array], x: jax.Array) -> jax.Array:
    values, columns = matrix
    return jnp.zeros_like(x).at[columns].add(values * (values * x[columns]).sum(1, keepdims=True))


def compare(title: str, features: scipy.sparse.csr_array) -> _harness.Table:
    n, d = features.shape
    x = np.ones(d)
    problem = jsketch.problems.ridge(features, np.zeros(n), l2=0.0)
    candidates: dict[str, tuple[Any, Any]] = {
        "jsketch: CSR with row numbers": (problem, jax.jit(lambda p, x: p.gradient(x))),
        "jax BCOO": (sparse.BCOO.from_scipy_sparse(features), jax.jit(lambda a, x: (a @ x) @ a)),
    }
    rows: list[dict[str, Any]] = []
    padded_bytes = 12 * n * int(np.diff(features.indptr).max())
    if padded_bytes <= _LARGEST_PADDED_BYTES:
        candidates["padded rows (ELL)"] = (_padded(features), jax.jit(_padded_gradient))
    for name, (matrix, gradient) in candidates.items():
        timing = _harness.time_calls(lambda f=gradient, a=matrix: f(a, x), 7)  # type: ignore[misc]
        np.testing.assert_allclose(timing.result, (features @ x) @ features)
        rows.append({"format": name, "ms": 1e3 * timing.warm, "MB": _megabytes(matrix)})
    host = _harness.time_calls(lambda: (features @ x) @ features, 7)
    return _harness.Table(title, [*rows, {"format": "SciPy, on the host", "ms": 1e3 * host.warm}])


def measure(quick: bool) -> Iterator[_harness.Table]:
    n = 5_000 if quick else 200_000
    even = scipy.sparse.random_array((n, 1000), density=0.01, format="csr", rng=0)
    yield compare(f"{n:,} × 1,000 with 1% non-zeros", even)
    long_row = scipy.sparse.csr_array(np.arange(1000)[None, :] < 300, dtype=float)
    yield compare("With one more row, of 300 non-zeros", scipy.sparse.vstack([even, long_row]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _harness.main(measure)
