"""Each solver's answer to a case: its `x`, and whether it reported success."""

import contextlib
import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn import linear_model

import jsketch
import jsketch.sklearn
from jsketch import problems
from tests.sweep import cases

_KEY = 0


def _pseudo_huber(z, y):
    return jnp.sqrt(1 + (z - y) ** 2)


def _features(case):
    if case.layout.storage != "sparse":
        return case.features
    entries = case.features[case.stored], np.nonzero(case.stored)
    return scipy.sparse.csr_array(entries, shape=case.features.shape)


def _problem(case):
    layout = case.layout
    build = getattr(problems, layout.loss, functools.partial(problems.glm, _pseudo_huber))
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("rows",)) if layout.storage == "sharded" else None
    options = {"l2": case.l2, "weights": case.weights, "intercept": layout.intercept}
    return build(_features(case), case.targets, **options, shard_over=mesh)


def _inputs(problem):
    """Taken from the built problem, since sparse and sharded ones are built outside `jit`."""
    inputs = {"targets": problem._targets, "weights": problem._weights, "l2": problem.l2}
    return inputs if problem._features.is_sparse else inputs | {"features": problem._features.array}


@jax.jit
def _differentiate(problem, probe, moves):
    def fit(inputs):
        fields = {"_targets": inputs["targets"], "_weights": inputs["weights"], "l2": inputs["l2"]}
        if "features" in inputs:
            fields["_features"] = dataclasses.replace(problem._features, array=inputs["features"])
        solution = jsketch.solve(jax.random.key(_KEY), dataclasses.replace(problem, **fields))
        return solution.x, solution.status

    inputs = _inputs(problem)
    x, forward, status = jax.linearize(fit, inputs, has_aux=True)
    (gradients,) = jax.linear_transpose(forward, inputs)(probe)
    # One input moves at a time, so that the largest derivative does not hide the others.
    alone = {
        name: jnp.stack([moves[name] * (name == moving) for moving in inputs]) for name in inputs
    }
    return x, status, gradients, dict(zip(inputs, jax.vmap(forward)(alone), strict=True))


def with_derivatives(case, probe, moves):
    """Also the gradients of probeᵀx, and the tangent of x for each input's move."""
    with jax.enable_x64(case.layout.dtype == "float64"):
        x, status, *rest = jax.device_get(_differentiate(_problem(case), probe, moves))
    return x, jsketch.Status(int(status)), *rest


@contextlib.contextmanager
def _quietly(case):
    with jax.enable_x64(case.layout.dtype == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", jsketch.StatusWarning)
        yield


def outside_jit(case, **options):
    """There the problem is padded, and the fallbacks are compiled only if it needs them."""
    with _quietly(case):
        solution = jsketch.solve(jax.random.key(_KEY), _problem(case), **options)
        return np.asarray(solution.x), solution.status == 0


def on_path(case):
    """As the last of three points, so that it starts from the others and inherits their factor."""
    l2s = [1e3 * case.l2 + 1, 4 * case.l2 + 1e-12, case.l2]
    with _quietly(case):
        path = jsketch.solve_path(jax.random.key(_KEY), _problem(case), l2s)
        return np.asarray(path.x)[-1], np.asarray(path.status)[-1] == 0


def as_softmax(case, parts=1):
    """Each class's answer to a logistic case, or None for another loss."""
    if case.layout.loss != "logistic":
        return None
    x, ok = outside_jit(cases.as_softmax(case, parts))
    return (x * np.repeat([-2, 2], parts)).T, ok


def _fit(model, features, case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(features, case.targets, sample_weight=case.weights)
        except (ValueError, np.linalg.LinAlgError):
            return np.full(features.shape[1] + case.layout.intercept, np.nan), False
    x = np.append(model.coef_, np.ravel(model.intercept_)[: int(case.layout.intercept)])
    return x, not any(w.category not in (FutureWarning, DeprecationWarning) for w in caught)


def _strength(case):
    return 1 / case.l2 if case.l2 else np.inf


def adapter(case):
    """None for a loss that it lacks."""
    options = {"fit_intercept": case.layout.intercept}
    if case.layout.loss == "ridge":
        return _fit(jsketch.sklearn.Ridge(case.l2, **options), _features(case), case)
    if case.layout.loss == "logistic":
        model = jsketch.sklearn.LogisticRegression(C=_strength(case), **options)
        return _fit(model, _features(case), case)
    return None


def peer(case):
    """scikit-learn's Cholesky solvers, on dense features and at a tight tolerance."""
    options = {"fit_intercept": case.layout.intercept}
    tight = {"solver": "newton-cholesky", "max_iter": 1000, **options}
    tight["tol"] = 1e-12 if case.layout.dtype == "float64" else 1e-6
    models = {
        "ridge": linear_model.Ridge(case.l2, **options),
        "logistic": linear_model.LogisticRegression(C=_strength(case), **tight),
        "poisson": linear_model.PoissonRegressor(alpha=case.l2 / case.weights.sum(), **tight),
    }
    model = models.get(case.layout.loss)
    return model and _fit(model, case.features, case)
