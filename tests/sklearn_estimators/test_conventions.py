"""What scikit-learn's tools expect of any estimator."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from sklearn import datasets, linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jsketch.sklearn import LogisticRegression, LogisticRegressionCV, Ridge, RidgeCV

ESTIMATORS = pytest.mark.parametrize("kind", [Ridge, LogisticRegression])


@parametrize_with_checks([Ridge(), LogisticRegression(), RidgeCV()])
@pytest.mark.slow
def test_check_estimator(estimator, check):
    check(estimator)


# Some checks have too few rows for five folds, with scikit-learn's own estimator too.
@parametrize_with_checks([LogisticRegressionCV(cv=3)])
@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.slow
@pytest.mark.longest
def test_check_estimator_on_the_classifier_that_chooses(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [Ridge, LogisticRegression, RidgeCV, LogisticRegressionCV])
def test_parameters_and_defaults_are_scikit_learns(kind):
    assert kind().get_params() == getattr(linear_model, kind.__name__)().get_params()


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
@pytest.mark.parametrize(
    ("kind", "name", "tight"),
    [(Ridge, "alpha", {}), (LogisticRegression, "C", {"solver": "newton-cholesky", "tol": 1e-10})],
)
@pytest.mark.slow
def test_grid_search_over_a_pipeline_on_a_frame(kind, name, tight):
    X, y = datasets.load_wine(return_X_y=True, as_frame=True)
    if kind is LogisticRegression:
        y = y.map({0: "barolo", 1: "grignolino", 2: "barbera"})

    def search(model):
        grid = {f"{kind.__name__.lower()}__{name}": [0.01, 0.3, 10.0]}
        scoring = "r2" if kind is Ridge else "neg_log_loss"
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
        return GridSearchCV(pipeline, grid, cv=3, scoring=scoring).fit(X, y)

    ours, theirs = search(kind()), search(getattr(linear_model, kind.__name__)(**tight))
    scores = [found.cv_results_["mean_test_score"] for found in (ours, theirs)]
    np.testing.assert_allclose(*scores, rtol=1e-6)
    assert ours.best_estimator_[-1].feature_names_in_.tolist() == X.columns.tolist()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(X), ours.predict(X))


@ESTIMATORS
def test_float64_without_changing_jax_settings(kind):
    X, y = datasets.load_iris(return_X_y=True)
    found = kind().fit(X, y).coef_
    assert not jax.config.jax_enable_x64
    assert jax.numpy.ones(1).dtype == np.float32
    jax.config.update("jax_enable_x64", True)
    expected = kind().fit(X, y).coef_
    assert jax.config.jax_enable_x64
    assert type(found) is np.ndarray and found.dtype == np.float64
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "num_classes"), [(Ridge, 2), (LogisticRegression, 2), (LogisticRegression, 3)]
)
def test_small_fits_of_one_width_share_one_program(kind, num_classes, compilations):
    def fit(n, d, dtype=float, weights=None, **parameters):
        X = np.random.default_rng(n).normal(size=(n, d)).astype(dtype)
        model = kind(**parameters).fit(X, np.arange(n) % num_classes, weights)
        assert model.coef_.dtype == dtype
        return len(compilations)

    programs = fit(40, 25)
    assert fit(500, 25, np.float32, max_iter=77) == programs
    assert fit(9, 25, weights=np.arange(1, 10), tol=1e-3, random_state=5) == programs


@ESTIMATORS
@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1, 1, 1], "Negative"), ([1, np.nan, 1, 1], "NaN"), ([0] * 4, "zero"), ([1], "shape")],
)
def test_bad_weights_are_refused(kind, weights, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(np.eye(4), [0, 1, 0, 1], np.array(weights))


def test_scikit_learn_is_imported_on_demand():
    script = """
import sys, jsketch
assert "sklearn" not in sys.modules and not hasattr(jsketch, "nonsense")
sys.modules["sklearn"] = None
try:
    jsketch.sklearn
except ImportError as error:
    print(error)
del sys.modules["sklearn"]
print(jsketch.sklearn.Ridge())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "jsketch[sklearn]" in run.stdout and "Ridge()" in run.stdout, run.stderr
