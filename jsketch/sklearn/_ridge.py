"""Ridge regression."""

from typing import Any, Self

import numpy as np
from sklearn import linear_model

from jsketch._runtime import checks
from jsketch.sklearn._fitting import Fitter
from jsketch.sklearn._validation import checked_data, checked_weights, unsupported


class Ridge(linear_model.Ridge):
    """scikit-learn's `Ridge`, with its parameters, defaults and methods, fitted by jsketch.

    Args:
        alpha: The regularizer, zero or more; or one for each target.
        fit_intercept: Fits an intercept, which is not penalised.
        copy_X: Has no effect: `X` is never changed.
        max_iter: The most iterations to take; by default 1000.
        tol: Warns unless the coefficients' relative error is below this. The solver aims for its
            square, so the default gives eight digits or more in float64.
        solver: Has no effect.
        positive: Must be False.
        random_state: Seeds the sketches, which change the result by no more than its error.

    Examples:
        >>> model = Ridge(alpha=5.0, fit_intercept=False).fit([[1.0], [2.0]], [1.0, 2.0])
        >>> model.coef_.round(8)
        array([0.5])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model, with a `ConvergenceWarning` if the result may be inaccurate.

        Args:
            X: [n, d], as an array, a data frame or a sparse matrix.
            y: [n], or [n, k] for several targets.
            sample_weight: [n] or one number, zero or more.
        """
        self._validate_params()
        if self.positive:
            raise unsupported(self, "positive", "its solver takes no constraints")
        X, y = checked_data(self, X, y, multi_output=True, y_numeric=True)
        targets = checks.real_array("y", y, np.float64).reshape(len(y), -1)
        alphas = self._alpha_per_target(targets.shape[1])
        fitter = Fitter.of(self, X, checked_weights(sample_weight, X))

        coef = np.empty((len(alphas), X.shape[1]), X.dtype)
        intercept, n_iter = np.empty(len(alphas), X.dtype), np.empty(len(alphas), np.int32)
        for alpha in np.unique(alphas):
            group = alphas == alpha
            (fit,) = fitter.ridge(targets[:, group], [alpha])
            fit.warn_unless_converged(self)
            coef[group], intercept[group], n_iter[group] = fit.coef, fit.intercept, fit.n_iter

        set_coefficients(self, coef, intercept, y)
        self.n_iter_, self.solver_ = n_iter, "jsketch"
        return self

    def _alpha_per_target(self, count: int) -> np.ndarray:
        alphas = np.ravel(self.alpha)
        if len(alphas) not in (1, count):
            raise ValueError(
                "alpha must be one number or one for each target: the number of targets is "
                f"{count} and the number of penalties is {len(alphas)}."
            )
        return checks.nonnegative("alpha", np.broadcast_to(alphas, count), np.float64, (count,))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags


def set_coefficients(model: Any, coef: np.ndarray, intercept: np.ndarray, y: np.ndarray) -> Any:
    """In scikit-learn's shapes."""
    model.coef_ = coef[0] if len(coef) == 1 else coef
    model.intercept_ = (intercept[0] if y.ndim == 1 else intercept) if model.fit_intercept else 0.0
    return model
