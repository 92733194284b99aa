"""Meshes and small problems. The rows are sorted by label, so no shard is like the whole."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.special import expit

from tests.precision import assert_close

KEY = jax.random.key(0)
L2 = 2.0


def automatic(*shape):
    devices = np.array(jax.devices()[: np.prod(shape)])
    return Mesh(devices.reshape(shape), ("rows", "more")[: len(shape)])


def explicit(*shape):
    return jax.make_mesh(shape, ("rows", "more")[: len(shape)])


def by_rows(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("rows")))


def data(n, d=3):
    """Features, 0/1 labels and weights, one of which is zero."""
    random = np.random.default_rng(0)
    features = random.normal(size=(n, d))
    labels = random.random(n) < expit(features @ random.normal(size=d))
    order = np.argsort(labels, kind="stable")
    weights = random.uniform(0.5, 1.5, n) * (np.arange(n) != 1)
    return features[order], labels[order].astype(float), weights


def hessian(features, curvature, l2=L2):
    return features.T @ (curvature[:, None] * features) + l2 * np.eye(features.shape[1])


def logistic_minimizer(features, labels, weights=1.0, l2=L2):
    x = np.zeros(features.shape[1])
    for _ in range(20):
        p = expit(features @ x)
        gradient = features.T @ (weights * (p - labels)) + l2 * x
        x -= np.linalg.solve(hessian(features, weights * p * (1 - p), l2), gradient)
    return x


def assert_same(found, expected):
    """Equal to rounding, and not merely NaN in the same places."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(ours, theirs, rtol=1e-9, atol=1e-12)
