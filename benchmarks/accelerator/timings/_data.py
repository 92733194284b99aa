"""The timings' data. The large sets are made on the device, after those in `_workloads`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from experiments.harness import datasets

# Rows are made, and taken to float64, in this many blocks, to keep the peak near the data's size.
BLOCKS = 16

Data = tuple[jax.Array, jax.Array]


def images() -> tuple[str, datasets.Dataset]:
    """CIFAR-10's two classes, or data of that shape with about its d_λ; and which it is."""
    if found := datasets.local_cifar10():
        return "CIFAR-10", found
    (n, d), random = (10_000, 3072), np.random.default_rng(0)
    scales = np.sqrt(5e8 / n * (np.arange(d) + 5.0) ** -2.5)
    latent = random.standard_normal((n, d))
    labels = np.sign(latent[:, :50].mean(axis=1) + 0.1 * random.standard_normal(n))
    return "made-up data in place of CIFAR-10", datasets.Dataset(_rotated(latent * scales), labels)


def _rotated(rows: np.ndarray) -> np.ndarray:
    return scipy.fft.idct(rows, norm="ortho")


def _in_blocks(
    make: Callable[[jax.Array, int, jax.Array], Data], n: int, scales: np.ndarray
) -> Data:
    @jax.jit
    def whole(mixing: jax.Array) -> Data:
        keys = jax.random.split(jax.random.key(1), BLOCKS)
        features, targets = jax.lax.map(lambda key: make(key, n // BLOCKS, mixing), keys)
        return features.reshape(n, -1), targets.reshape(n)

    with jax.default_matmul_precision("highest"):
        return whole(_rotated(np.diag(scales)))


def synthetic(n: int, d: int, decades: float, loss: str, heavy_tails: bool = False) -> Data:
    """Gaussian or t₃ rows, with singular values spread over `decades`. Labels are ±1."""

    def make(key: jax.Array, rows: int, mixing: jax.Array) -> Data:
        normal = jax.random.normal(key, (rows, d + 4))
        features, noise = normal[:, :d] @ mixing, normal[:, d]
        if heavy_tails:
            features /= jnp.sqrt(jnp.mean(normal[:, -3:] ** 2, axis=1, keepdims=True))
        margins = features @ np.random.default_rng(0).standard_normal(d)
        targets = margins / jnp.linalg.norm(mixing) + noise
        return features, targets if loss == "ridge" else jnp.where(targets > 0, 1.0, -1.0)

    return _in_blocks(make, n, np.logspace(0, -decades, d))


def embeddings(n: int, d: int, classes: int) -> Data:
    """Unit vectors like an encoder's: a common mean, a decaying spectrum, and classes in groups."""
    normal = np.random.default_rng(0).standard_normal
    groups = normal((classes // 5 + 1, d))[np.arange(classes) // 5]
    centers = jnp.asarray(normal(d) + (3 * groups + 2 * normal((classes, d))) / d**0.5)

    def make(key: jax.Array, rows: int, mixing: jax.Array) -> Data:
        first, second = jax.random.split(key)
        labels = jax.random.randint(first, (rows,), 0, classes)
        features = (centers[labels] + jax.random.normal(second, (rows, d))) @ mixing
        return features / jnp.linalg.norm(features, axis=1, keepdims=True), labels

    return _in_blocks(make, n, np.arange(1, d + 1) ** -0.5)
