"""The solvers that are compared, behind one interface."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jsketch

_MANY_STEPS = 100_000


class Fit(NamedTuple):
    x: np.ndarray
    steps: int | None = None
    passes: float | None = None


class Solver(NamedTuple):
    """`prepare(features, labels, l2, loss)` returns the function from a tolerance to a `Fit`.

    Attributes:
        first_exponent: The search for a tolerance starts at 10 to minus this; None if it has none.
        compiles: Whether the first call pays for compilation.
    """

    prepare: Callable[..., Callable[[float], Fit]]
    first_exponent: int | None
    compiles: bool = False


def ours(features: Any, labels: np.ndarray, l2: float, loss: str) -> Callable[[float], Fit]:
    def fit(_: float) -> Fit:
        problem = getattr(jsketch.problems, loss)(features, labels, l2=l2)
        solution = jsketch.solve(jax.random.key(0), problem).check()
        return Fit(np.asarray(solution.x), int(solution.num_steps), float(solution.num_passes))

    return fit


def _estimator_fit(model: Any, features: Any, labels: np.ndarray) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The distance to the solution judges convergence.
        model.fit(features, labels)
    steps = getattr(model, "n_iter_", None)
    return Fit(np.ravel(model.coef_), None if steps is None else int(np.max(steps)))


def _sklearn(
    solver: str, features: Any, labels: np.ndarray, l2: float, loss: str
) -> Callable[[float], Fit]:
    from sklearn.linear_model import LogisticRegression, Ridge

    make = partial(Ridge, alpha=l2) if loss == "ridge" else partial(LogisticRegression, C=1 / l2)
    options = {"solver": solver, "fit_intercept": False, "max_iter": _MANY_STEPS, "random_state": 0}
    if loss == "ridge":
        options["copy_X"] = False
    return lambda tol: _estimator_fit(make(tol=tol, **options), features, labels)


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
    arrays = jax.device_put((dense, labels))
    compiled = jax.jit(partial(minimize, loss))

    def fit(tol: float) -> Fit:
        x, steps, passes = compiled(*arrays, l2, tol * len(labels))
        return Fit(np.asarray(x), int(steps), float(passes))

    return fit


def _losses(loss: str, margins: jax.Array, labels: jax.Array) -> jax.Array:
    return (margins - labels) ** 2 / 2 if loss == "ridge" else jax.nn.softplus(-labels * margins)


def _lbfgs(loss: str, features: jax.Array, labels: jax.Array, l2: float, tol: float) -> Any:
    def value(x: jax.Array) -> jax.Array:
        return _losses(loss, features @ x, labels).sum() + l2 * x @ x / 2

    optimizer = optax.lbfgs(memory_size=30)

    def step(carry: Any) -> Any:
        x, state, evaluations = carry
        objective, gradient = optax.value_and_grad_from_state(value)(x, state=state)
        update, state = optimizer.update(
            gradient, state, x, value=objective, grad=gradient, value_fn=value
        )
        return x + update, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (jnp.where(count == 0, 1e300, jnp.abs(gradient).max()) > tol) & (count < _MANY_STEPS)

    x = jnp.zeros(features.shape[1])
    x, state, evaluations = jax.lax.while_loop(unfinished, step, (x, optimizer.init(x), 1))
    return x, optax.tree.get(state, "count"), 2 * evaluations


def _newton(loss: str, features: jax.Array, labels: jax.Array, l2: float, tol: float) -> Any:
    slopes = jax.grad(lambda margins: _losses(loss, margins, labels).sum())

    def step(carry: Any) -> Any:
        x, margins, gradient, count = carry
        curvature = jax.jvp(slopes, (margins,), (jnp.ones_like(margins),))[1]
        scaled = features.T * jnp.sqrt(curvature)[None, :]
        factor = jax.scipy.linalg.cho_factor(scaled @ scaled.T + l2 * jnp.eye(len(x)))
        direction = -jax.scipy.linalg.cho_solve(factor, gradient)
        velocity = features @ direction

        def value(size: jax.Array) -> jax.Array:
            penalty = l2 * jnp.sum((x + size * direction) ** 2) / 2
            return _losses(loss, margins + size * velocity, labels).sum() + penalty

        # The best of a few step sizes; the first wins where rounding hides the difference.
        sizes = jnp.array([1, 2, 1.5, 0.5, 0.25, 0.1, 0.01])
        values = jax.vmap(value)(sizes)
        size = sizes[jnp.argmax(values <= values.min() * (1 + 1e-12))]
        x, margins = x + size * direction, margins + size * velocity
        return x, margins, slopes(margins) @ features + l2 * x, count + 1

    margins = jnp.zeros(len(labels))
    start = (jnp.zeros(features.shape[1]), margins, slopes(margins) @ features, 0)
    x, _, _, count = jax.lax.while_loop(
        lambda carry: (jnp.abs(carry[2]).max() > tol) & (carry[3] < 100), step, start
    )
    return x, count, 3 * count + 1


def peers(loss: str) -> dict[str, Solver]:
    """The likely winners come first, since they set the time limit for the rest."""
    direct = {"cholesky": None} if loss == "ridge" else {"newton-cholesky": 6}
    iterative = ("lsqr", "sparse_cg") if loss == "ridge" else ("lbfgs", "newton-cg", "liblinear")

    def from_sklearn(exponents: dict[str, Any]) -> dict[str, Solver]:
        return {f"scikit-learn {s}": Solver(partial(_sklearn, s), e) for s, e in exponents.items()}

    return {
        **from_sklearn(direct),
        "exact Newton in JAX": Solver(partial(_in_jax, _newton), 7, compiles=True),
        "glum": Solver(_glum, 6),
        "optax.lbfgs": Solver(partial(_in_jax, _lbfgs), 6, compiles=True),
        **from_sklearn(dict.fromkeys((*iterative, "sag"), 6)),
    }
