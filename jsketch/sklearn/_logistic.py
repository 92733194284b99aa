"""Binary and multinomial logistic regression."""

import dataclasses
import inspect
from typing import Any, NoReturn, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import row_norms
from sklearn.utils.multiclass import check_classification_targets

from jsketch._core import Status
from jsketch.sklearn._fitting import Fit, Fitter
from jsketch.sklearn._validation import checked_data, checked_weights, unsupported

# scikit-learn's default for a parameter that it is retiring.
_UNSET = "deprecated"
# Before scikit-learn 1.7, "balanced" counts each class's rows and ignores their weights.
_BALANCES_WEIGHTS = "sample_weight" in inspect.signature(compute_class_weight).parameters


class LogisticRegression(linear_model.LogisticRegression):
    """scikit-learn's `LogisticRegression`, with its parameters, defaults and methods.

    jsketch fits it. Three or more classes are one softmax model.

    Args:
        C: The inverse of the L2 regularizer; `np.inf` for none.
        alpha: The regularizer itself, in place of `C`, from scikit-learn 1.10.
        l1_ratio: Must be 0.
        tol: Warns unless the coefficients' relative error is below this. The solver aims for its
            square, so the default gives about eight digits in float64.
        fit_intercept: Fits an intercept, which is not penalised.
        class_weight: A weight for each label, or `"balanced"`.
        random_state: Seeds the sketches, which change the result by no more than its error.
        solver: Has no effect, except that `"liblinear"`, which fits another model, is refused.
        max_iter: The most iterations to take.
        warm_start: Starts from the last fit's coefficients.

    Example:
        >>> model = LogisticRegression().fit([[0.0], [1.0], [2.0]], ["low", "low", "high"])
        >>> model.predict([[5.0]]).tolist()
        ['high']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model, with a `ConvergenceWarning` if the result may be inaccurate.

        Args:
            X: [n, d], as an array, a data frame or a sparse matrix.
            y: [n] labels of any kind.
            sample_weight: [n] or one number, zero or more.
        """
        self._validate_params()
        l2 = self._l2()
        self._refuse_other_models(l2)
        X, y = checked_data(self, X, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights = checked_weights(sample_weight, X)
        weights = weights * self._class_weights(classes, labels, weights)[labels]
        has_weight = np.bincount(labels, weights) > 0
        if has_weight.sum() < 2:
            raise ValueError(
                "Logistic regression needs samples of at least 2 classes with positive weight, "
                f"but found {has_weight.sum()} class: {classes[has_weight].tolist()}."
            )

        gain = self._margin_gain(len(classes))
        start = self._start(gain, 1 if len(classes) == 2 else len(classes), X.shape[1])
        fitter = dataclasses.replace(Fitter.of(self, X, weights), start=start)
        fit, detail = _fit_classes(fitter, labels, has_weight, l2 / gain), ""
        if fit.status == Status.NO_MINIMIZER and l2 == 0:
            # The solver stops as soon as it can tell, which may be before it classifies well.
            l2 = _negligible_l2(X, weights)
            fit = _fit_classes(fitter, labels, has_weight, l2 / gain)._replace(status=fit.status)
            detail = f" The coefficients are those for C={1 / l2:.3g}."
        elif fit.status != Status.OK and l2 == 0:
            detail = " Without a regularizer, the usual cause is that some classes are separable."
        fit.warn_unless_converged(self, detail)

        self.classes_, self.coef_, self.intercept_ = classes, fit.coef / gain, fit.intercept / gain
        self.n_iter_, self.solver_ = np.array([fit.n_iter], np.int32), "jsketch"
        return self

    def _l2(self) -> float:
        alpha, C = getattr(self, "alpha", 1.0), getattr(self, "C", _UNSET)
        if C != _UNSET and alpha != 1:
            raise ValueError(f"Set either alpha or C, not both: got alpha={alpha} and C={C}.")
        if getattr(self, "penalty", _UNSET) is None:
            return 0.0
        return float(alpha) if C == _UNSET else 1 / float(C)

    def _refuse_other_models(self, l2: float) -> None:
        penalty = getattr(self, "penalty", _UNSET)
        if penalty in ("l1", "elasticnet"):
            raise unsupported(self, "penalty", "its solver has no L1 penalty")
        if penalty == _UNSET and self.l1_ratio and l2 > 0:
            raise unsupported(self, "l1_ratio", "its solver has no L1 penalty")
        if self.solver == "liblinear":
            raise unsupported(self, "solver", "liblinear penalises the intercept")
        if getattr(self, "dual", _UNSET) not in (False, _UNSET):
            raise unsupported(self, "dual", "only liblinear has a dual form")

    def _margin_gain(self, num_classes: int) -> int:
        """Two for a softmax of two classes, whose scores are plus and minus half the margin."""
        multi_class = getattr(self, "multi_class", _UNSET)
        if multi_class == "ovr" and num_classes > 2:
            raise unsupported(self, "multi_class", "three or more classes are one softmax model")
        return 2 if multi_class == "multinomial" and num_classes == 2 else 1

    def _class_weights(
        self, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if self.class_weight == "balanced":
            totals = np.bincount(labels, weights if _BALANCES_WEIGHTS else None)
            return totals.mean() / np.where(totals > 0, totals, np.inf)
        found = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not np.all((found >= 0) & np.isfinite(found)):
            raise ValueError(f"class_weight must be finite, zero or more: {self.class_weight}.")
        return found

    def _start(self, gain: int, *shape: int) -> tuple[np.ndarray, np.ndarray] | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        # After `sparsify`, the coefficients are a sparse matrix.
        coef = self.coef_.toarray() if hasattr(self.coef_, "toarray") else self.coef_
        if coef.shape != shape:
            raise ValueError(
                "warm_start needs the same features and classes as the last fit: coef_ has shape "
                f"{coef.shape}, and these data need {shape}."
            )
        return gain * coef, gain * self.intercept_

    def set_callbacks(self, *callbacks: Any) -> NoReturn:
        """Refuses scikit-learn's callbacks, which a compiled loop cannot call."""
        raise ValueError("jsketch.sklearn does not support callbacks: a fit is one compiled loop.")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags


def _fit_classes(fitter: Fitter, labels: np.ndarray, has_weight: np.ndarray, l2: float) -> Fit:
    if len(has_weight) == 2:
        return fitter.binary(labels, l2)
    # The intercept of a class with no weight would fall for ever, so it is left out of the fit.
    active = has_weight | (not fitter.intercept)
    fit = fitter.softmax(np.where(active[labels], labels, active.argmax()), active, l2)
    # The other classes' scores sum to zero, so this makes its probability vanish for any input.
    fit.intercept[~active] = np.log(np.finfo(np.float64).eps)
    return fit


def _negligible_l2(features: Any, weights: np.ndarray) -> float:
    """Far below the curvature that a single row gives the smallest column."""
    squares = row_norms(features.T, squared=True) / features.shape[0]
    return float(np.finfo(features.dtype).eps ** 0.5 * squares[squares > 0].min() * weights.mean())
