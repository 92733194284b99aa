"""`LogisticRegressionCV` scores each fold as scikit-learn does."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import KFold

from jsketch.sklearn import LogisticRegressionCV

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(90, 3))
IS_SECOND = X[:, 0] + RANDOM.logistic(size=90) > 1


def fold_scores(model):
    scores = model.scores_
    return np.ravel(next(iter(scores.values())) if isinstance(scores, dict) else scores)


@pytest.mark.parametrize("labels", [[1, 2], [0, 1]])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_metric_has_the_positive_label_that_scikit_learn_gives_it(labels):
    y = np.array(labels)[IS_SECOND.astype(int)]
    options = {"Cs": [1.0], "cv": KFold(3), "scoring": "average_precision"}
    theirs = linear_model.LogisticRegressionCV(tol=1e-10, **options).fit(X, y)
    ours = LogisticRegressionCV(**options).fit(X, y)
    np.testing.assert_allclose(fold_scores(ours), fold_scores(theirs))
    named = LogisticRegressionCV(**options).fit(X, np.where(IS_SECOND, "b", "a"))
    assert labels[0] == 1 or np.allclose(fold_scores(named), fold_scores(theirs))


def test_the_callers_own_scorer_is_called():
    class Counting:
        count = 0

        def __call__(self, model, X, y):
            self.count += 1
            return model.score(X, y)

    LogisticRegressionCV(Cs=[1.0], cv=3, scoring=(scorer := Counting())).fit(X, IS_SECOND)
    assert scorer.count == 3


@pytest.mark.parametrize("labels", [[0, 1, 1], [1, 0, 0], [2, 0, 1]])
def test_training_rows_of_one_class_predict_that_class(labels):
    y = np.repeat(labels, [75, 5, 10])
    model = LogisticRegressionCV(Cs=[1.0], cv=KFold(3)).fit(X, y)
    assert fold_scores(model)[2] == 0.5 and np.isfinite(model.coef_).all()


def test_without_an_intercept_one_class_has_an_ordinary_fit():
    y = np.arange(90) >= 75
    model = LogisticRegressionCV(Cs=[1.0], cv=KFold(3), fit_intercept=False).fit(X, y)
    # Mirroring half of the rows into the other class leaves the objective as it is.
    signs = np.resize([1, -1], 60)
    fit = linear_model.LogisticRegression(fit_intercept=False, tol=1e-10)
    fit.fit(signs[:, None] * X[:60], signs < 0)
    assert fold_scores(model)[2] == fit.score(X[60:], y[60:])


def test_the_whole_data_still_needs_two_classes():
    with pytest.raises(ValueError, match="at least 2 classes"):
        LogisticRegressionCV(cv=KFold(3), refit=False).fit(X, np.zeros(90))
