"""Ridge regression that chooses its regularizer."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV

from jsketch._runtime import checks, device
from jsketch.sklearn._fitting import Fit, Fitter
from jsketch.sklearn._folds import Folds, Routed, best_of, warn_of_failures
from jsketch.sklearn._ridge import set_coefficients
from jsketch.sklearn._validation import checked_data, checked_weights

# Before scikit-learn 1.7, a grid search does not weigh the rows of a test fold.
_WEIGHS_FOLDS = hasattr(GridSearchCV, "_check_scorers_accept_sample_weight")
# The fits in hand may have so many entries, however small the data.
_FREE_ENTRIES = 2**22
# A loss that is known to this share of itself can be compared with the others.
_COMPARABLE = 0.01


class RidgeCV(linear_model.RidgeCV):
    """scikit-learn's `RidgeCV`, with its parameters and attributes, on `jsketch.solve_path`.

    Args:
        alphas: The regularizers to try. They must be positive, unless `cv` is given.
        fit_intercept: Fits an intercept, which is not penalised.
        scoring: A scorer or its name. By default the squared error, or R² with `cv`.
        cv: A number of folds or a splitter. By default exact leave-one-out.
        gcv_mode: Has no effect.
        store_cv_results: Keeps each row's squared error, or with `scoring` its prediction.
        alpha_per_target: Chooses for each target apart.

    Examples:
        >>> RidgeCV(alphas=[0.1, 10.0]).fit([[0.0], [1.0], [2.0], [3.0]], [0, 1, 2, 3]).alpha_
        0.1
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Chooses and fits the model, with a `ConvergenceWarning` if either may be inaccurate.

        Args:
            X: [n, d], as an array, a data frame or a sparse matrix.
            y: [n], or [n, k] for several targets.
            sample_weight: [n] or one number, zero or more.
            params: For the splitter and the scorer, under scikit-learn's metadata routing.
        """
        self._validate_params()
        alphas = self._alphas()
        X, y = checked_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2)
        weights, y = checked_weights(sample_weight, X), checks.real_array("y", y, np.float64)
        routed = Routed.of(self, None if sample_weight is None else weights, params)
        # As in scikit-learn, since leverages near one need the digits.
        fitter = Fitter.of(self, X.astype(np.float64, copy=False), weights)
        targets = y.reshape(len(y), -1)
        coef = np.empty((targets.shape[1], X.shape[1]), X.dtype)
        intercept, source = np.empty(len(coef), X.dtype), np.full(len(coef), -1)

        def keep(best: np.ndarray, index: int, fit: Fit) -> None:
            """For the targets whose best alpha it has."""
            own = np.broadcast_to(best == index, len(coef))
            coef[own], intercept[own], source[own] = fit.coef[own], fit.intercept[own], index

        if self.cv is None:
            scores, paths = self._leave_one_out(fitter, y, alphas, routed, keep)
        else:
            folds = self._folds(fitter, y, alphas, routed)
            scores, paths = folds.scores.mean(axis=0), folds.fits
        warn_of_failures(self, paths, "alpha", alphas)

        best = best_of(scores)
        if missing := sorted(set(np.broadcast_to(best, len(coef))[source != best])):
            for index, fit in zip(missing, _path(fitter, targets, alphas[missing]), strict=True):
                keep(best, index, fit)
                fit.warn_unless_converged(self)
        self.alpha_ = alphas[best] if best.ndim else float(alphas[best])
        self.best_score_ = np.take_along_axis(scores, best[None], axis=0)[0]
        return set_coefficients(self, coef, intercept, y)

    def _alphas(self) -> np.ndarray:
        alphas = checks.real_array("alphas", np.atleast_1d(self.alphas), np.float64)
        if alphas.ndim != 1 or not alphas.size:
            raise ValueError(f"alphas must be a list of one or more numbers, got {self.alphas!r}.")
        if self.cv is None and (alphas <= 0).any():
            raise ValueError(f"alphas must be positive unless cv is given, got {alphas.min()}.")
        for name in "store_cv_results", "alpha_per_target":
            if self.cv is not None and getattr(self, name):
                raise ValueError(f"cv!=None and {name}=True are incompatible.")
        return checks.nonnegative("alphas", alphas, np.float64, alphas.shape)

    def _leave_one_out(
        self, fitter: Fitter, y: np.ndarray, alphas: np.ndarray, routed: Routed, keep: Callable
    ) -> tuple[np.ndarray, list[list[Fit]]]:
        """A score for each alpha, and with `alpha_per_target` for each of several targets."""
        targets, weights, path = y.reshape(len(y), -1), fitter.weights[:, None], []
        keeps = bool(self.scoring or self.store_cv_results)
        trial = dataclasses.replace(
            fitter, is_trial=True, leave_one_out=True, keeps_residuals=keeps
        )
        is_apart = self.alpha_per_target and targets.shape[1] > 1
        shape = (len(alphas), targets.shape[1]) if is_apart else (len(alphas),)
        scores, losses, errors = np.full((3, *shape), np.nan)
        if self.store_cv_results:
            self.cv_results_ = np.empty((*y.shape, len(alphas)))
        for index, fit in enumerate(_path(trial, targets, alphas)):
            found = np.array([fit.held_out.losses, fit.held_out.errors])
            losses[index], errors[index] = found if is_apart else found.mean(axis=1)
            scores[index] = -2 * weights.mean() * losses[index]
            if (missed := fit.held_out.residuals) is not None:
                result = targets - missed if self.scoring else weights * missed**2
                result = result.reshape(y.shape)
            if self.store_cv_results:
                self.cv_results_[..., index] = result
            if self.scoring and np.isfinite(losses[index]).all():
                scorer = check_scoring(self, self.scoring)
                pairs = zip(result.T, y.T, strict=True) if is_apart else [(result, y)]
                scored = [scorer(_Predictions(), *pair, **routed.score) for pair in pairs]
                scores[index] = scored if is_apart else scored[0]
            # A loss in doubt still competes if it is the lowest even at its worst.
            worst = losses + errors
            competes = (errors <= _COMPARABLE * losses) | (worst == np.fmin.reduce(worst))
            ranked = np.where(competes, scores, -np.inf)
            if not fit.is_rough:
                keep(best_of(ranked), index, fit)
            path.append(_emptied(fit))
        return ranked, [path]

    def _folds(self, fitter: Fitter, y: np.ndarray, alphas: np.ndarray, routed: Routed) -> Folds:
        model = linear_model.Ridge(fit_intercept=self.fit_intercept)
        scorer, targets = check_scoring(model, self.scoring), y.reshape(len(y), -1)
        return Folds.of(
            self,
            fitter.features,
            y,
            routed if _WEIGHS_FOLDS else routed._replace(score={}),
            lambda train: _path(fitter.on_fold(train), targets, alphas),
            lambda fit, *test, **params: scorer(
                set_coefficients(model, fit.coef, fit.intercept, y), *test, **params
            ),
            _emptied,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags


def _path(fitter: Fitter, targets: np.ndarray, alphas: np.ndarray) -> Iterator[Fit]:
    """A batch at a time, so that memory does not grow with the number of alphas.

    Each decomposes the features again, which costs little if its fits are as large as the data.
    """
    (n, d), k = fitter.features.shape, targets.shape[1]
    room = max(2 * (fitter.features.size + targets.size), _FREE_ENTRIES)
    each = d * k + n * (k if fitter.keeps_residuals else 1)
    # Batches of one length share a program, and a single alpha would be iterated for.
    size = device.even_split(len(alphas), max(room // each, 2))[1]
    for batch in np.split(alphas, range(size, len(alphas), size)):
        yield from fitter.ridge(targets, list(np.resize(batch, size)))[: len(batch)]


def _emptied(fit: Fit) -> Fit:
    """Enough for a warning."""
    return Fit(np.empty(0), np.empty(0), fit.n_iter, fit.status)


class _Predictions(RegressorMixin, BaseEstimator):
    """Lets a scorer judge predictions that are already made."""

    def predict(self, predictions: np.ndarray) -> np.ndarray:
        return predictions
