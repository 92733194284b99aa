import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning

from jsketch.sklearn import LogisticRegression

# For the reference fits, on scikit-learn 1.10.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:'C' was deprecated")]

PARAMETERS = LogisticRegression().get_params()


def relative_error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def assert_matches_scikit_learn(X, y, weights=None, solver="newton-cholesky", **parameters):
    ours = LogisticRegression(**parameters).fit(X, y, weights)
    theirs = linear_model.LogisticRegression(solver=solver, tol=1e-12, **parameters)
    theirs.fit(X, y, weights)
    assert relative_error(ours.coef_, theirs.coef_) < 1e-7
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)
    np.testing.assert_array_equal(ours.classes_, theirs.classes_)


def overlapping(num_classes, seed=0, n=200):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % num_classes
    return rng.normal(size=(n, 4)) + 0.5 * rng.normal(size=(num_classes, 4))[y], y


def two_separable_pairs(seed):
    """No class can be separated from the rest, but the first two can from the last two."""
    X, y = overlapping(4, seed)
    return X + 8 * (y > 1)[:, None], y


@pytest.mark.parametrize("name", ["breast_cancer", "iris", "wine", "digits"])
def test_defaults_converge_on_unscaled_data(name):
    assert_matches_scikit_learn(*getattr(datasets, f"load_{name}")(return_X_y=True))


@pytest.mark.oldest
@pytest.mark.parametrize("seed", range(12))
def test_random_classes_scales_and_weights(seed):
    rng = np.random.default_rng(seed)
    X, y = overlapping(2 + seed % 3, seed, n=rng.choice([20, 400]))
    X = X * 10 ** rng.uniform(-2, 2, 4)
    assert_matches_scikit_learn(
        scipy.sparse.csc_array(X) if seed % 2 else X,
        np.array(["w", "b", "x", "a"])[y],
        rng.exponential(size=len(y)) * (rng.random(len(y)) < 0.9),
        C=10 ** rng.uniform(-2, 2),
        class_weight=[None, None, "balanced", {"w": 3.0, "b": 0.2}][seed % 4],
    )


@pytest.mark.oldest
@pytest.mark.skipif("multi_class" not in PARAMETERS, reason="not in this scikit-learn")
@pytest.mark.filterwarnings("ignore:'multi_class' was deprecated")
def test_multi_class_is_followed_or_refused():
    assert_matches_scikit_learn(*overlapping(3), multi_class="multinomial")
    assert_matches_scikit_learn(*overlapping(2), solver="newton-cg", multi_class="multinomial")
    assert_matches_scikit_learn(*overlapping(2), multi_class="ovr")
    with pytest.raises(ValueError, match="multi_class='ovr'"):
        LogisticRegression(multi_class="ovr").fit(*overlapping(3))


def test_wide_sparse_classes_without_an_intercept():
    X = scipy.sparse.random_array((60, 3000), density=0.02, format="csr", rng=0)
    model = LogisticRegression(C=10, fit_intercept=False).fit(X, y := np.arange(60) % 5)
    residuals = scipy.special.softmax(X @ model.coef_.T, axis=1) - np.eye(5)[y]
    # The objective is strongly convex, so this bounds the error of the coefficients.
    assert relative_error(-10 * residuals.T @ X, model.coef_) < 1e-7
    assert model.intercept_.tolist() == [0] * 5


@pytest.mark.parametrize("num_classes", [2, 4])
def test_no_regularizer(num_classes):
    assert_matches_scikit_learn(*overlapping(num_classes), C=np.inf)


@pytest.mark.parametrize("num_classes", [2, 3])
def test_separable_classes_warn_and_are_still_classified(num_classes):
    X, y = overlapping(num_classes)
    X[:, 0] += 10 * y
    with pytest.warns(ConvergenceWarning, match="No minimiser exists.*those for C="):
        model = LogisticRegression(C=np.inf).fit(X, y)
    assert model.score(X, y) == 1


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("apart", ["a pair of classes", "one row's class"])
def test_partly_separable_classes_are_never_reported_as_converged(apart, seed):
    X, y = two_separable_pairs(seed)
    if apart == "one row's class":
        X, y = overlapping(3, seed)
        X[0], y[0] = X[0] + 5 * (seed + 2), 3
    with pytest.warns(ConvergenceWarning, match="separa"):
        LogisticRegression(C=np.inf).fit(X, y)


@pytest.mark.parametrize("num_classes", [2, 4])
def test_a_fit_warns_or_is_within_tol(num_classes):
    X, y = two_separable_pairs(0)
    y = y * num_classes // 4
    exact = linear_model.LogisticRegression(C=1e3, solver="newton-cholesky", tol=1e-13).fit(X, y)
    outcomes = []
    for max_iter in (0, 1, *range(4, 25, 2)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = LogisticRegression(C=1e3, max_iter=max_iter).fit(X, y)
        assert model.n_iter_[0] <= max_iter
        if caught:
            assert caught[0].category is ConvergenceWarning and caught[0].filename == __file__
            assert "MAX_STEPS" in str(caught[0].message) and "max_iter" in str(caught[0].message)
        else:
            assert relative_error(model.coef_, exact.coef_) < model.tol
        outcomes.append(bool(caught))
    assert outcomes[1] and not outcomes[-1]


@pytest.mark.parametrize("num_classes", [2, 3])
def test_features_that_say_nothing_give_zero(num_classes):
    X = np.repeat(np.random.default_rng(0).normal(size=(10, 3)), num_classes, axis=0)
    model = LogisticRegression().fit(X, np.arange(len(X)) % num_classes)
    np.testing.assert_allclose(model.coef_, 0, atol=1e-14)


@pytest.mark.parametrize("name", ["breast_cancer", "wine"])
def test_warm_start_resumes(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    model = LogisticRegression(warm_start=True).fit(X, y)
    coef, cold_steps = model.coef_, model.n_iter_[0]
    assert model.sparsify().fit(X, y).n_iter_[0] <= 1 < cold_steps
    assert relative_error(model.coef_, coef) < 1e-8
    with pytest.raises(ValueError, match="warm_start needs the same features"):
        model.fit(X[:, :2], y)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_a_class_without_weight_is_dropped(class_weight):
    X, y = overlapping(4)
    model = LogisticRegression(class_weight=class_weight).fit(X, y, y != 0)
    # Balancing counts the empty class, as scikit-learn does.
    rest = LogisticRegression(C=0.75 if class_weight else 1).fit(X[y != 0], y[y != 0])
    expected = np.c_[np.zeros(len(X)), rest.predict_proba(X)]
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-9)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"l1_ratio": 0.5}, "l1_ratio=0.5"),
        ({"penalty": "l1"}, "penalty='l1'"),
        ({"solver": "liblinear"}, "solver='liblinear'"),
        ({"dual": True}, "dual=True"),
        ({"C": 0}, "'C' parameter"),
        ({"C": 2, "alpha": 2}, "not both"),
        ({"class_weight": {0: -1}}, "class_weight must be"),
        ({"class_weight": {0: 0}}, "at least 2 classes"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    if not parameters.keys() <= PARAMETERS.keys():
        pytest.skip("not a parameter in this version of scikit-learn")
    if "l1_ratio" in parameters and PARAMETERS.get("penalty") == "l2":
        pytest.skip("this version of scikit-learn ignores l1_ratio under its default penalty")
    with pytest.raises(ValueError, match=message):
        LogisticRegression(**parameters).fit(*overlapping(2))


def test_the_other_way_to_set_the_regularizer():
    spelling, C = ({"alpha": 4.0}, 0.25) if "alpha" in PARAMETERS else ({"penalty": None}, np.inf)
    X, y = overlapping(2)
    found, expected = LogisticRegression(**spelling).fit(X, y), LogisticRegression(C=C).fit(X, y)
    np.testing.assert_array_equal(found.coef_, expected.coef_)


def test_word_counts_converge_by_default():
    rng = np.random.default_rng(0)
    rows, words = np.repeat(np.arange(3000), 20), rng.zipf(1.3, 60_000) % 20_000
    X = scipy.sparse.csr_array((np.ones(60_000), (rows, words)), shape=(3000, 20_000))
    model = LogisticRegression().fit(X, y := rng.random(3000) < 0.3)
    residuals = model.predict_proba(X)[:, 1] - y
    assert relative_error(-residuals @ X, model.coef_[0]) < 1e-7
    assert abs(residuals.sum()) < 1e-6
