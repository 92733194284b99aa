"""What the two classifiers share: their data, their refusals, and a fit for each l2."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import row_norms
from sklearn.utils.multiclass import check_classification_targets

from jsketch._runtime import Status
from jsketch.sklearn._fitting import Fit, Fitter
from jsketch.sklearn._validation import UNSET, checked_data, checked_weights, unsupported

# Before scikit-learn 1.7, "balanced" counts each class's rows and ignores their weights.
_BALANCES_WEIGHTS = "sample_weight" in inspect.signature(compute_class_weight).parameters
# The score of a class whose probability is lost to rounding.
_NEVER = np.log(np.finfo(np.float64).eps)


class Labelled(NamedTuple):
    """Validated data. The `fitter`'s weights include those of the classes.

    Attributes:
        gain: Two for a softmax of two classes, whose scores are plus and minus half the margin.
    """

    fitter: Fitter
    classes: np.ndarray
    labels: np.ndarray
    gain: int

    def present_classes(self) -> np.ndarray:
        """Which have weight. A fold may have only one, but not the whole data."""
        has_weight = np.bincount(self.labels, self.fitter.weights) > 0
        if has_weight.sum() < (1 if self.fitter.is_trial else 2):
            raise ValueError(
                "Logistic regression needs samples of at least 2 classes with positive weight, "
                f"but found {has_weight.sum()} class: {self.classes[has_weight].tolist()}."
            )
        return has_weight

    def fit(self, l2s: Sequence[float]) -> list[Fit]:
        fitter, labels, scaled = self.fitter, self.labels, [l2 / self.gain for l2 in l2s]
        has_weight = self.present_classes()
        if has_weight.sum() == 1 and fitter.intercept:
            return [self._certain_of(has_weight)] * len(l2s)
        if len(has_weight) == 2:
            fits = fitter.binary(labels, scaled)
            return [
                f._replace(coef=f.coef / self.gain, intercept=f.intercept / self.gain) for f in fits
            ]
        # The intercept of a class with no weight would fall for ever, so it is left out of the fit.
        active = has_weight | (not fitter.intercept)
        fits = fitter.softmax(labels, active, scaled)
        for fit in fits:
            # The other classes' scores sum to zero, so its probability vanishes for any input.
            fit.intercept[~active] = _NEVER
        return fits

    def _certain_of(self, is_present: np.ndarray) -> Fit:
        """For a fold of one class. The intercepts alone fit it, and would grow for ever."""
        features, scores = self.fitter.features, np.where(is_present, 0, _NEVER)
        intercept = (np.diff(scores) if len(scores) == 2 else scores).astype(features.dtype)
        coef = np.zeros((len(intercept), features.shape[1]), features.dtype)
        return Fit(coef, intercept, 0, Status.OK)

    def final_fit(self, estimator: Any, l2: float, start: tuple[Any, Any] | None) -> Fit:
        """From coefficients and intercepts, with a warning if it may be inaccurate."""
        start = start and (self.gain * start[0], self.gain * start[1])
        data = self._replace(fitter=dataclasses.replace(self.fitter, start=start))
        (fit,), detail = data.fit([l2]), ""
        if fit.status == Status.NO_MINIMIZER and l2 == 0:
            # The solver stops as soon as it can tell, which may be before it classifies well.
            l2 = _negligible_l2(self.fitter.features, self.fitter.weights)
            fit = data.fit([l2])[0]._replace(status=fit.status)
            detail = f" The coefficients are those for C={1 / l2:.3g}."
        elif fit.status != Status.OK and l2 == 0:
            detail = " Without a regularizer, the usual cause is that some classes are separable."
        fit.warn_unless_converged(estimator, detail, depth=1)
        return fit


class Classifier:
    """Comes before scikit-learn's class among the bases."""

    class_weight: Any
    solver: Any

    def _labelled(self, X: Any, y: Any, sample_weight: Any) -> Labelled:
        X, y = checked_data(self, X, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights = checked_weights(sample_weight, X)
        weights = weights * self._class_weights(classes, labels, weights)[labels]
        return Labelled(Fitter.of(self, X, weights), classes, labels, self._gain(len(classes)))

    def _refuse_other_models(self, l1_parameter: str, has_l1: bool) -> None:
        penalty = getattr(self, "penalty", UNSET)
        if penalty in ("l1", "elasticnet"):
            raise unsupported(self, "penalty", "its solver has no L1 penalty")
        if penalty == UNSET and has_l1:
            raise unsupported(self, l1_parameter, "its solver has no L1 penalty")
        if self.solver == "liblinear":
            raise unsupported(self, "solver", "liblinear penalises the intercept")
        if getattr(self, "dual", UNSET) not in (False, UNSET):
            raise unsupported(self, "dual", "only liblinear has a dual form")

    def _gain(self, num_classes: int) -> int:
        multi_class = getattr(self, "multi_class", UNSET)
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

    def set_callbacks(self, *callbacks: Any) -> NoReturn:
        """Refuses scikit-learn's callbacks, which a compiled loop cannot call."""
        raise ValueError("jsketch.sklearn does not support callbacks: a fit is one compiled loop.")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.array_api_support = False
        return tags


def _negligible_l2(features: Any, weights: np.ndarray) -> float:
    """Far below the curvature that a single row gives the smallest column."""
    squares = row_norms(features.T, squared=True) / features.shape[0]
    return float(np.finfo(features.dtype).eps ** 0.5 * squares[squares > 0].min() * weights.mean())
