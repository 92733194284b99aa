"""Cross-validation along a path: the folds, and a score for each fit."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import _check_method_params

from jsketch._runtime import Status
from jsketch.sklearn._fitting import Fit


class Routed(NamedTuple):
    """What `fit` passes on to the splitter and to the scorer."""

    split: dict[str, Any]
    score: dict[str, Any]

    @classmethod
    def of(cls, estimator: Any, sample_weight: Any, params: dict[str, Any]) -> "Routed":
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if sklearn.get_config()["enable_metadata_routing"]:
            routed = process_routing(estimator, "fit", **weights, **params)
            return cls(routed.splitter.split, routed.scorer.score)
        if params:
            raise ValueError(
                f"Passing {sorted(params)} to {type(estimator).__name__}.fit is only supported "
                "if enable_metadata_routing=True, which sklearn.set_config sets."
            )
        if weights and not _takes_weights(estimator.scoring):
            warnings.warn(
                f"The scoring {estimator.scoring!r} does not support sample_weight, so only the "
                "fits are weighted, and not their scores.",
                stacklevel=3,
            )
            weights = {}
        return cls({}, weights)


def _takes_weights(scoring: Any) -> bool:
    if scoring in (None, "warn"):
        return True
    scorer = get_scorer(scoring)
    taken = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == "sample_weight" or p.kind == p.VAR_KEYWORD for p in taken)


class Folds(NamedTuple):
    """For each fold and each l2, the fit to its training rows and the score on its test rows."""

    fits: list[list[Fit]]
    scores: np.ndarray

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Any,
        y: np.ndarray,
        routed: Routed,
        fit_path: Callable[[np.ndarray], Iterable[Fit]],
        score: Callable[..., float],
        kept: Callable[[Fit], Fit] = lambda fit: fit,
    ) -> "Folds":
        """`score(fit, X, y, **params)` is given the test rows. Then only `kept(fit)` is held."""
        splitter = check_cv(estimator.cv, y, classifier=is_classifier(estimator))
        fits: list[list[Fit]] = []
        scores = []

        def trained(number: int, train: np.ndarray) -> Iterator[Fit]:
            with _naming(f"the training rows of fold {number}"):
                yield from fit_path(train)

        for number, (train, test) in enumerate(splitter.split(X, y, **routed.split)):
            held_out, params = (X[test], y[test]), _check_method_params(X, routed.score, test)
            fits.append([])
            for fit in trained(number, train):
                with _naming(f"the test rows of fold {number}"):
                    scores.append(score(fit, *held_out, **params))
                fits[-1].append(kept(fit))
        if not fits:
            raise ValueError(
                f"cv={estimator.cv!r} gave no splits. A generator can be used only once."
            )
        return cls(fits, np.reshape(scores, (len(fits), -1)))


@contextlib.contextmanager
def _naming(rows: str) -> Iterator[None]:
    """What is wrong with one fold may be false of the data as a whole."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {rows}: {error}") from error


def warn_of_failures(
    estimator: Any, paths: Sequence[Sequence[Fit]], name: str, values: np.ndarray
) -> None:
    """Once, with the values of the parameter at which any fit failed."""
    failures = [
        (fit, value)
        for fits in paths
        for fit, value in zip(fits, values, strict=True)
        if fit.status != Status.OK
    ]
    if failures:
        listed = ", ".join(f"{value:.3g}" for value in sorted({value for _, value in failures}))
        detail = f" This was in cross-validation, at {name}={listed}."
        failures[0][0].warn_unless_converged(estimator, detail, depth=1)


def best_of(scores: np.ndarray, axis: int = 0) -> Any:
    """The first of the highest. A score that is NaN, as R² is for one row, is the lowest."""
    return np.argmax(np.where(np.isnan(scores), -np.inf, scores), axis=axis)
