"""The time to choose among 20 regularizers, against scikit-learn's CV estimators and himalaya.

Each method runs once in a fresh process, in float64, and is judged by its loss on rows that it has
not seen. The ratio is against the fastest peer whose loss is within half a percent of jsketch's.
"""

import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jsketch
from benchmarks import _harness, _workloads
from experiments.harness import datasets

EQUAL_LOSS = 1.005
_L2S = np.logspace(4, -4, 20)


class Chosen(NamedTuple):
    l2: float
    coefficients: np.ndarray
    intercept: Any


def _binary(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    if quick:
        return _workloads.synthetic(1200, 30, 1, False)
    return datasets.even_against_odd(datasets.fashion_mnist())


def _many_targets(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    n, d, k = (1200, 30, 10) if quick else (24_000, 1000, 1000)
    features, random = _workloads.synthetic(n, d, 3, False)[0], np.random.default_rng(1)
    signal = features @ random.standard_normal((d, k))
    return features, signal / signal.std() + random.standard_normal((n, k))


def _by_path(loss: str, tol: float | None, features: np.ndarray, targets: np.ndarray) -> Chosen:
    problem = getattr(jsketch.problems, loss)(features, targets, l2=1.0, intercept=True)
    path = jsketch.solve_path(jax.random.key(0), problem, _L2S, tol=tol, leave_one_out=True).check()
    best = np.argmin(np.asarray(path.leave_one_out_loss))
    x = np.asarray(path.x)[best]
    return Chosen(_L2S[best], x[:-1], x[-1])


def _by_logistic_cv(module: str, options: dict[str, Any], *data: np.ndarray) -> Chosen:
    make = importlib.import_module(module).LogisticRegressionCV
    model = make(Cs=1 / _L2S, scoring="neg_log_loss", **options).fit(*data)
    return Chosen(1 / np.ravel(model.C_)[0], model.coef_[0], model.intercept_)


def _by_ridge_cv(module: str, options: dict[str, Any], *data: np.ndarray) -> Chosen:
    model = importlib.import_module(module).RidgeCV(_L2S, fit_intercept=True, **options).fit(*data)
    if hasattr(model, "best_alphas_"):  # himalaya's names and layout
        return Chosen(model.best_alphas_[0], model.coef_, model.intercept_)
    return Chosen(model.alpha_, model.coef_.T, model.intercept_)


def _timed(load: Callable[[], Any], choose: Callable[..., Chosen]) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The held-out loss judges convergence.
    features, targets = load()
    split = len(targets) * 5 // 6
    seconds, chosen = _harness.timed(lambda: choose(features[:split], targets[:split]))
    margins, targets = features[split:] @ chosen.coefficients + chosen.intercept, targets[split:]
    losses = (margins - targets) ** 2 if targets.ndim == 2 else np.logaddexp(0, -targets * margins)
    return {"cold (s)": seconds, "l2": float(chosen.l2), "test loss": f"{losses.mean():.5f}"}


def _table(
    title: str, load: Callable[[], Any], methods: dict[str, Callable[..., Chosen]]
) -> _harness.Table:
    rows: list[dict[str, Any]] = [
        {"method": name} | _harness.in_fresh_process(_timed, load, choose)
        for name, choose in methods.items()
    ]
    peers = [row for row in rows if not row["method"].startswith("jsketch")]
    for row in rows[: -len(peers)]:
        as_good = [
            p for p in peers if float(p["test loss"]) <= EQUAL_LOSS * float(row["test loss"])
        ]
        fastest = min(peer["cold (s)"] for peer in as_good or peers)
        row["note"] = f"{'' if as_good else 'over '}{fastest / row['cold (s)']:.3g}×"
    return _harness.Table(title, rows)


def measure(quick: bool) -> Iterator[_harness.Table]:
    ours, theirs, bind = "jsketch.sklearn", "sklearn.linear_model", functools.partial
    yield _table(
        "Ridge with leave-one-out, for many targets",
        bind(_many_targets, quick),
        {
            "jsketch solve_path": bind(_by_path, "ridge", None),
            "jsketch RidgeCV": bind(_by_ridge_cv, ours, {}),
            "scikit-learn RidgeCV": bind(_by_ridge_cv, theirs, {}),
            "himalaya RidgeCV, 5 folds": bind(
                _by_ridge_cv, "himalaya.ridge", {"solver_params": {"local_alpha": False}}
            ),
        },
    )
    yield _table(
        "Binary logistic regression",
        bind(_binary, quick),
        {
            "jsketch solve_path, leave-one-out, tol 0.01": bind(_by_path, "logistic", 0.01),
            "jsketch LogisticRegressionCV, 5 folds, tol 0.01": bind(
                _by_logistic_cv, ours, {"tol": 0.01}
            ),
            "scikit-learn lbfgs, 5 folds": bind(_by_logistic_cv, theirs, {}),
            "scikit-learn newton-cg, 5 folds": bind(
                _by_logistic_cv, theirs, {"solver": "newton-cg"}
            ),
        },
    )


if __name__ == "__main__":
    _harness.main(measure)
