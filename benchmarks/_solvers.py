"""The solvers that are compared, behind one interface."""

import importlib
import logging
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jsketch
from benchmarks import _jax_peers

_MANY_STEPS = 100_000


class Fit(NamedTuple):
    x: np.ndarray
    steps: int | None = None
    passes: float | None = None
    failure: str | None = None


class Solver(NamedTuple):
    """`prepare(features, labels, l2, loss)` returns the function from a tolerance to a `Fit`.

    Attributes:
        first_exponent: In float64 the search for a tolerance starts at 10 to minus this; None if
            it has none.
        compiles: Whether the first call pays for compilation.
        most_coefficients: Past this many, one of its steps takes minutes.
    """

    prepare: Callable[..., Callable[[float], Fit]]
    first_exponent: int | None
    compiles: bool = False
    most_coefficients: float = math.inf
    takes_paths: bool = True

    def suits(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) <= self.most_coefficients and (self.takes_paths or len(shape) < 3)


def ours(features: Any, labels: np.ndarray, l2: Any, loss: str) -> Callable[[float], Fit]:
    def fit(_: float) -> Fit:
        key, problem = (
            jax.random.key(0),
            getattr(jsketch.problems, loss)(features, labels, l2=np.max(l2)),
        )
        found = jsketch.solve_path(key, problem, l2) if np.ndim(l2) else jsketch.solve(key, problem)
        steps, passes = (np.sum(np.asarray(count)) for count in (found.num_steps, found.num_passes))
        codes = np.unique(np.asarray(found.status))
        failure = ", ".join(jsketch.Status(code).name for code in codes if code)
        return Fit(np.asarray(found.x), int(steps), float(passes), failure or None)

    return fit


def _estimator_fit(model: Any, features: Any, labels: np.ndarray) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The distance to the solution judges convergence.
        model.fit(features, labels)
    steps = getattr(model, "n_iter_", None)
    # cyanure has the classes last, and the others have them first.
    coef = model.coef_ if type(model).__module__.startswith("cyanure") else model.coef_.T
    return Fit(np.squeeze(coef).copy(), None if steps is None else int(np.max(steps)))


def _warm_started(
    model: Any, setting: Callable[[float], dict[str, float]], l2: Any, *data: Any
) -> Fit:
    """For one l2, or for each of a path in turn."""
    fits = []
    for value in np.ravel(l2):
        vars(model).update(setting(float(value)))
        fits.append(_estimator_fit(model, *data))
    return (
        Fit(np.array([f.x for f in fits]), sum(f.steps or 0 for f in fits))
        if np.ndim(l2)
        else fits[0]
    )


def _sklearn(
    package: str, solver: str, features: Any, labels: np.ndarray, l2: Any, loss: str
) -> Callable[[float], Fit]:
    """`package` is scikit-learn itself or Intel's extension."""
    models = importlib.import_module(f"{package}.linear_model")
    options = {"solver": solver, "fit_intercept": False, "max_iter": _MANY_STEPS, "random_state": 0}
    if loss == "ridge":
        make = partial(models.Ridge, alpha=l2, copy_X=False, **options)
        return lambda tol: _estimator_fit(make(tol=tol), features, labels)
    make = partial(models.LogisticRegression, warm_start=np.ndim(l2) > 0, **options)
    return lambda tol: _warm_started(
        make(tol=tol), lambda value: {"C": 1 / value}, l2, features, labels
    )


def _cyanure(features: Any, labels: np.ndarray, l2: Any, loss: str) -> Callable[[float], Fit]:
    from cyanure import estimators

    logging.disable(logging.INFO)
    make = estimators.Regression if loss == "ridge" else estimators.LogisticRegression
    options = {"fit_intercept": False, "verbose": False, "max_iter": _MANY_STEPS, "safe": False}
    if scipy.sparse.issparse(features):
        features = scipy.sparse.csr_matrix(features)
        features.indices, features.indptr = (
            a.astype(np.int32) for a in (features.indices, features.indptr)
        )

    def fit(tol: float) -> Fit:
        model = make(tol=tol, warm_start=np.ndim(l2) > 0, **options)
        return _warm_started(
            model, lambda value: {"lambda_1": value / len(labels)}, l2, features, labels
        )

    return fit


def _glum(features: Any, labels: np.ndarray, l2: float, loss: str) -> Callable[[float], Fit]:
    from glum import GeneralizedLinearRegressor

    family, targets = ("normal", labels) if loss == "ridge" else ("binomial", (labels + 1) / 2)
    make = partial(
        GeneralizedLinearRegressor,
        family=family,
        alpha=l2 / len(labels),
        l1_ratio=0,
        fit_intercept=False,
        max_iter=1000,
    )
    features = scipy.sparse.csc_matrix(features) if scipy.sparse.issparse(features) else features
    return lambda tol: _estimator_fit(make(gradient_tol=tol), features, targets)


def _in_jax(
    minimize: Callable[..., Any], features: Any, labels: np.ndarray, l2: float, loss: str
) -> Callable[[float], Fit]:
    dense = features.toarray() if scipy.sparse.issparse(features) else features
    arrays = jax.device_put(
        (dense, np.eye(labels.max() + 1)[labels] if loss == "softmax" else labels)
    )

    @jax.jit
    def compiled(features: jax.Array, labels: jax.Array, l2: float, tol: float) -> Any:
        return minimize(
            loss, features, labels, l2, lambda _, gradient, __: jnp.abs(gradient).max() > tol
        )

    def fit(tol: float) -> Fit:
        x, steps, passes = compiled(*arrays, l2, tol * len(labels))
        return Fit(np.asarray(x), int(steps), float(passes))

    return fit


def peers(loss: str) -> dict[str, Solver]:
    """The likely winners come first, since they set the time limit for the rest."""

    def from_sklearn(*solvers: str, exponent: int | None = 6, **limits: Any) -> dict[str, Solver]:
        return {
            f"scikit-learn {s}": Solver(partial(_sklearn, "sklearn", s), exponent, **limits)
            for s in solvers
        }

    is_ridge = loss == "ridge"
    intelex = partial(_sklearn, "sklearnex", "auto" if is_ridge else "lbfgs")
    others = {
        "optax.lbfgs": Solver(
            partial(_in_jax, _jax_peers.lbfgs), 6, compiles=True, takes_paths=False
        ),
        "scikit-learn intelex": Solver(intelex, None if is_ridge else 6),
        "cyanure": Solver(_cyanure, 10),
    }
    if loss == "softmax":
        direct = from_sklearn("newton-cholesky", most_coefficients=10_000)
        return direct | from_sklearn("newton-cg", "lbfgs") | others
    direct = (
        from_sklearn("cholesky", exponent=None) if is_ridge else from_sklearn("newton-cholesky")
    )
    iterative = ("lsqr", "sparse_cg") if is_ridge else ("lbfgs", "newton-cg", "liblinear")
    return {
        **direct,
        "exact Newton in JAX": Solver(partial(_in_jax, _jax_peers.newton), 7, compiles=True),
        "glum": Solver(_glum, 6),
        **others,
        **from_sklearn(*iterative, "sag"),
    }
