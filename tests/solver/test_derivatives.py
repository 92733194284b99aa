"""Derivatives through `solve`, against finite differences of an independent solver."""

import jax
import numpy as np
import scipy.sparse

import jsketch
from jsketch import problems
from tests import reference

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(30, 3))
COUNTS = RANDOM.poisson(3, size=30) + 1.0
PROBE = RANDOM.normal(size=4)


def test_gradients_with_respect_to_everything():
    inputs = {"features": A, "targets": COUNTS, "l2": 2.0, "weights": RANDOM.uniform(size=30)}
    inputs["weights"][0] = 0

    def probe(inputs):
        return jsketch.solve(KEY, problems.poisson(**inputs, intercept=True)).x @ PROBE

    for name, gradient in jax.jit(jax.grad(probe))(inputs).items():
        step = 1e-5 * RANDOM.normal(size=np.shape(inputs[name]))
        ahead, behind = (
            reference.minimizer("poisson", **inputs | {name: inputs[name] + s}, intercept=True)
            for s in (step, -step)
        )
        np.testing.assert_allclose(np.sum(gradient * step), (ahead - behind) @ PROBE / 2, rtol=1e-5)


def test_a_regularization_path_and_its_tangents_on_wide_sparse_features():
    features, targets, l2s = A.T, RANDOM.normal(size=(3, 2)), np.array([0.1, 10.0, -1.0])

    def fit(l2):
        return jsketch.solve(
            KEY, problems.ridge(scipy.sparse.csr_array(features), targets, l2=l2)
        ).x

    path, tangents = jax.jit(jax.vmap(lambda l2: jax.jvp(fit, (l2,), (1.0,))))(l2s)
    for l2, x, tangent in zip(l2s[:2], path, tangents, strict=False):
        hessian = features.T @ features + l2 * np.eye(30)
        np.testing.assert_allclose(x, np.linalg.solve(hessian, features.T @ targets), rtol=1e-6)
        np.testing.assert_allclose(tangent, -np.linalg.solve(hessian, x), rtol=1e-6)
    assert np.isnan(tangents[2]).all()
