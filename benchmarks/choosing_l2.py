"""The time to choose among 20 regularizers, against scikit-learn's CV estimators and himalaya.

Each method runs once in a fresh process, and is judged by its loss, in float64, on rows that it has
not seen. The ratio is against the fastest peer whose loss is within half a percent of jsketch's.
`solve_path` gets read-only features, which it need not copy.
"""

import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.linear_model  # noqa: F401  Loaded first, so that loading is in no method's time.

import jsketch
from benchmarks import _harness, _workloads
from experiments.harness import datasets

EQUAL_LOSS = 1.005
_LOSSES = ("ridge", "logistic")
_L2S = np.logspace(4, -4, 20)


class Chosen(NamedTuple):
    l2: float
    coefficients: np.ndarray
    intercept: Any
    failures: int | None = None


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
    features = _harness.read_only(features)
    problem = getattr(jsketch.problems, loss)(features, targets, l2=1.0, intercept=True)
    path = jsketch.solve_path(jax.random.key(0), problem, _L2S, tol=tol, leave_one_out=True)
    best = np.argmin(np.asarray(path.leave_one_out_loss))
    x = np.asarray(path.x)[best]
    # In float32 the smallest values may fail. Their loss is infinite, and they are passed over.
    return Chosen(_L2S[best], x[:-1], x[-1], int(np.count_nonzero(path.status)) or None)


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
    _harness.set_precision()
    warnings.simplefilter("ignore")  # The held-out loss judges convergence.
    features, targets = load()
    split = len(targets) * 5 // 6
    seen = _harness.cast(features[:split]), _harness.cast(targets[:split])
    seconds, chosen = _harness.timed(lambda: choose(*seen))
    margins, targets = features[split:] @ chosen.coefficients + chosen.intercept, targets[split:]
    losses = (margins - targets) ** 2 if targets.ndim == 2 else np.logaddexp(0, -targets * margins)
    row = {"cold (s)": seconds, "l2": float(chosen.l2), "test loss": f"{losses.mean():.5f}"}
    return row | {"values that failed": chosen.failures}


def _table(
    title: str, load: Callable[[], Any], methods: dict[str, Callable[..., Chosen]], skip: list[str]
) -> _harness.Table:
    rows: list[dict[str, Any]] = [
        {"method": name} | _harness.in_fresh_process(_timed, load, choose)
        for name, choose in methods.items()
        if not any(word in name for word in skip)
    ]
    peers = [row for row in rows if not row["method"].startswith("jsketch")]
    for row in rows[: -len(peers)]:
        as_good = [
            p for p in peers if float(p["test loss"]) <= EQUAL_LOSS * float(row["test loss"])
        ]
        fastest = min(peer["cold (s)"] for peer in as_good or peers)
        row["note"] = f"{'' if as_good else 'over '}{fastest / row['cold (s)']:.3g}×"
    return _harness.Table(title, rows)


def measure(quick: bool, only: list[str], skip: list[str]) -> Iterator[_harness.Table]:
    ours, theirs, bind = "jsketch.sklearn", "sklearn.linear_model", functools.partial
    ridge = bind(
        _table,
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
    logistic = bind(
        _table,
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
    for name in only:
        yield {"ridge": ridge, "logistic": logistic}[name](skip)


if __name__ == "__main__":
    parser = _harness.parser(__doc__, float32=True)
    parser.add_argument("--only", nargs="+", choices=_LOSSES, default=_LOSSES)
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="WORD", help="leave out methods, such as himalaya"
    )
    options = parser.parse_args()
    _harness.report("choosing_l2", measure(options.quick, options.only, options.skip), options)
