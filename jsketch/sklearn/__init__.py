"""scikit-learn's ridge and logistic regression, fitted by jsketch's solver."""

try:
    import sklearn
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    raise ModuleNotFoundError(
        "jsketch.sklearn needs scikit-learn. Install jsketch with its `sklearn` extra, "
        "jsketch[sklearn], or run: pip install scikit-learn",
        name="sklearn",
    ) from None

from jsketch.sklearn._logistic import LogisticRegression
from jsketch.sklearn._logistic_cv import LogisticRegressionCV
from jsketch.sklearn._ridge import Ridge
from jsketch.sklearn._ridge_cv import RidgeCV

__all__ = ["LogisticRegression", "LogisticRegressionCV", "Ridge", "RidgeCV"]
