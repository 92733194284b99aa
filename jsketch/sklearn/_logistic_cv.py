"""Logistic regression that chooses its regularizer."""

import copy
import inspect
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.metrics import get_scorer

from jsketch.sklearn._classifier import Classifier
from jsketch.sklearn._fitting import Fit
from jsketch.sklearn._folds import Folds, Routed, best_of, warn_of_failures
from jsketch.sklearn._validation import UNSET, checked_weights

_DEFAULT_COUNT = 10


class LogisticRegressionCV(Classifier, linear_model.LogisticRegressionCV):
    """scikit-learn's `LogisticRegressionCV`, with its parameters and attributes.

    Each fold is one `jsketch.solve_path`. See `LogisticRegression` for the parameters they share.

    Args:
        Cs: The inverse regularizers to try, or how many to spread from 1e-4 to 1e4.
        alphas: The regularizers themselves, in place of `Cs`, from scikit-learn 1.10.
        cv: A number of stratified folds or a splitter; by default five.
        scoring: A scorer or its name; by default as in scikit-learn.
        refit: Fits all the rows at the best value. Otherwise averages each fold's best fit.

    Examples:
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]] * 2, [0, 0, 1, 1] * 2
        >>> LogisticRegressionCV(cv=2).fit(X, y).predict([[5.0]]).tolist()
        [1]
    """

    # The layout of these depends on the version of scikit-learn.
    coefs_paths_: Any
    scores_: Any
    l1_ratio_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Chooses and fits the model, with a `ConvergenceWarning` if either may be inaccurate.

        Args:
            X: [n, d], as an array, a data frame or a sparse matrix.
            y: [n] labels of any kind.
            sample_weight: [n] or one number, zero or more.
            params: For the splitter and the scorer, under scikit-learn's metadata routing.
        """
        self._validate_params()
        (name, values), ratios = self._grid(), self._l1_ratios()
        self._refuse_other_models("l1_ratios", ratios is not None and bool(ratios.any()))
        l2s = values if name == "alpha" else 1 / values
        data = self._labelled(X, y, sample_weight)
        data.present_classes()
        X, y = data.fitter.features, data.classes[data.labels]
        weights = None if sample_weight is None else checked_weights(sample_weight, X)
        if hasattr(self, "alphas") and self.class_weight is not None:
            weights = data.fitter.weights  # From scikit-learn 1.10, the scores have them too.

        folds = Folds.of(
            self,
            X,
            y,
            Routed.of(self, weights, params),
            lambda train: data._replace(fitter=data.fitter.on_fold(train)).fit(list(l2s)),
            self._scorer(data.classes),
        )
        warn_of_failures(self, folds.fits, name, values)
        best = best_of(folds.scores, axis=1)
        best[:] = best_of(folds.scores.sum(axis=0)) if self.refit else best
        chosen = [
            (fits[i].coef, fits[i].intercept) for fits, i in zip(folds.fits, best, strict=True)
        ]
        coef, intercept = (np.mean(parts, axis=0) for parts in zip(*chosen, strict=True))
        if self.refit:
            coef, intercept, *_ = data.final_fit(self, l2s[best[0]], (coef, intercept))

        self.classes_, self.coef_, self.intercept_ = data.classes, coef, intercept
        self._describe(folds, name, values, values[best[0]] if self.refit else values[best].mean())
        return self

    def _grid(self) -> tuple[str, np.ndarray]:
        """The name of the parameter that is searched, and its values."""
        given, name = getattr(self, "Cs", UNSET), "C"
        alphas = getattr(self, "alphas", _DEFAULT_COUNT)
        if isinstance(given, str):
            given, name = alphas, "alpha"
        elif not (isinstance(alphas, numbers.Integral) and alphas == _DEFAULT_COUNT):
            raise ValueError("Set either alphas or Cs, not both.")
        if isinstance(given, numbers.Integral):
            return name, np.logspace(*((-4, 4) if name == "C" else (4, -4)), int(given))
        values = np.asarray(given, np.float64)
        is_valid = (values > 0) if name == "C" else (values >= 0) & np.isfinite(values)
        if values.ndim != 1 or not values.size or not is_valid.all():
            kind = "positive" if name == "C" else "finite, zero or more"
            raise ValueError(f"{name}s must be a list of numbers that are {kind}, got {given!r}.")
        return name, values

    def _l1_ratios(self) -> np.ndarray | None:
        is_unset = self.l1_ratios is None or isinstance(self.l1_ratios, str)
        return None if is_unset else np.asarray(self.l1_ratios, float)

    def _scorer(self, classes: np.ndarray) -> Callable[..., float]:
        scorer = get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)
        function = getattr(scorer, "_score_func", None)
        taken = inspect.signature(function).parameters if function else {}
        # In scikit-learn 1.8 and 1.9 a metric that takes no labels keeps its own positive one, 1.
        keeps_one = hasattr(self, "use_legacy_attributes") and not hasattr(self, "alphas")
        keeps_one &= "labels" not in taken and 1 in classes.tolist()
        known = {"labels": classes}  # A test fold may lack a class.
        if len(classes) == 2 and not keeps_one:
            known["pos_label"] = classes[1]
        if added := {name: value for name, value in known.items() if name in taken}:
            scorer = copy.copy(scorer)
            scorer._kwargs = added | scorer._kwargs
        model = linear_model.LogisticRegression()

        def score(fit: Fit, X: Any, y: np.ndarray, **params: Any) -> float:
            model.classes_, model.coef_, model.intercept_ = classes, fit.coef, fit.intercept
            return scorer(model, X, y, **params)

        return score

    def _describe(self, folds: Folds, name: str, values: np.ndarray, best: float) -> None:
        """Sets the attributes of the search, as the installed scikit-learn lays them out."""
        ratios, count = self._l1_ratios(), len(self.coef_)
        paths = [
            [np.c_[f.coef, f.intercept] if self.fit_intercept else f.coef for f in fits]
            for fits in folds.fits
        ]
        n_iter = np.array([[fit.n_iter for fit in fits] for fits in folds.fits], np.int32)
        # Each gets an axis for the L1 ratios, which are all zero, after that of the folds.
        width = 1 if ratios is None else len(ratios)
        found = [np.repeat(np.asarray(a)[:, None], width, 1) for a in (paths, folds.scores, n_iter)]
        chosen: Any = float(best)
        self.l1_ratios_, self.l1_ratio_ = np.array([None]) if ratios is None else ratios, 0.0
        if getattr(self, "use_legacy_attributes", True) in (True, "warn"):
            labels, chosen = self.classes_[-count:], np.full(count, best)
            paths_by_class, scores, n_iter = (
                a[:, 0] if ratios is None else a.swapaxes(1, 2) for a in found
            )
            self.coefs_paths_ = dict(zip(labels, np.moveaxis(paths_by_class, -2, 0), strict=True))
            self.scores_, self.n_iter_ = dict.fromkeys(labels, scores), n_iter[None]
            is_averaged = not self.refit and hasattr(self, "use_legacy_attributes")
            self.l1_ratio_ = np.full(count, 0.0 if is_averaged else self.l1_ratios_[0])
        else:
            self.coefs_paths_, self.scores_, self.n_iter_ = found
        with np.errstate(divide="ignore"):
            pairs = [(values, chosen), (1 / values, np.divide(1, chosen))]
        strengths, inverses = pairs if name == "alpha" else pairs[::-1]
        self.solver_ = "jsketch"
        if hasattr(self, "alphas"):  # There `Cs_` and `C_` are properties that warn.
            (self.alphas_, self.alpha_), (self._Cs_, self._C_) = strengths, inverses
        else:
            self.Cs_, self.C_ = inverses
