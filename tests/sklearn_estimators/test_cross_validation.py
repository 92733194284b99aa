"""The two estimators that choose their regularizer, against scikit-learn's at a tight tolerance."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit

from jsketch.sklearn import LogisticRegressionCV, RidgeCV, _fitting, _ridge_cv

# scikit-learn's own estimators announce changes of their defaults.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]

PARAMETERS = LogisticRegressionCV().get_params()
ALPHAS = np.logspace(-2, 3, 7)


def assert_same(found, expected, **tolerances):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        found, expected = list(found.values()), list(expected.values())
    assert np.shape(found) == np.shape(expected)
    if np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, **tolerances)
    else:
        np.testing.assert_array_equal(found, expected)


def assert_same_attributes(ours, theirs, **tolerances):
    names = {name for name in vars(theirs) if name.endswith("_")}
    for name in sorted(names - {"n_iter_", "solver_"}):
        assert_same(getattr(ours, name), getattr(theirs, name), **tolerances)
    assert np.shape(getattr(ours, "n_iter_", 0)) == np.shape(getattr(theirs, "n_iter_", 0))


def regression(n, d, k):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, d)) + 2
    y = X[:, :1] + np.logspace(-1, 1, max(k, 1)) * random.normal(size=(n, max(k, 1)))
    return X, y if k else y[:, 0], random.uniform(0.5, 2, n)


@pytest.mark.oldest
@pytest.mark.parametrize(("shape", "k"), [((70, 8), 0), ((70, 8), 1), ((70, 8), 3), ((20, 40), 3)])
@pytest.mark.parametrize(
    "parameters",
    [
        {"store_cv_results": True},
        {"fit_intercept": False},
        {"scoring": "neg_mean_absolute_error", "store_cv_results": True},
        {"alpha_per_target": True},
        {"alpha_per_target": True, "scoring": "r2"},
        {"cv": 3},
        {"cv": ShuffleSplit(2, random_state=0), "scoring": "neg_mean_squared_error"},
    ],
    ids=str,
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_ridge(shape, k, parameters, is_weighted):
    X, y, weights = regression(*shape, k)
    parameters = parameters | ({"alpha_per_target": False} if k < 2 else {})
    kinds, weights = (RidgeCV, linear_model.RidgeCV), weights if is_weighted else None
    ours, theirs = (kind(ALPHAS, **parameters).fit(X, y, weights) for kind in kinds)
    # scikit-learn 1.6's RidgeCV has a small coefficient 2e-7 off, so its Ridge refits the choice.
    refit = linear_model.Ridge(theirs.alpha_, fit_intercept=theirs.fit_intercept).fit(X, y, weights)
    theirs.coef_ = refit.coef_.reshape(theirs.coef_.shape)
    assert_same_attributes(ours, theirs, rtol=1e-7)


def test_held_out_predictions_of_a_fit_that_all_but_interpolates():
    X, y, weights = regression(20, 40, 0)
    X, weights[0] = 1e3 * X, 0
    model = RidgeCV([1e-10], scoring="r2", store_cv_results=True).fit(X, y, weights)
    for i in range(3):
        others = [j for j in range(1, 20) if j != i]
        refit = linear_model.LinearRegression().fit(X[others], y[others])
        assert model.cv_results_[i, 0] == pytest.approx(refit.predict(X[[i]])[0], rel=1e-7)


def nearly_square(d, noise):
    random = np.random.default_rng(0)
    X = random.normal(size=(30, d))
    return X, 3 * X[:, :2] + noise * random.normal(size=(30, 2)), 10 ** random.uniform(5, 11, 30)


def errors_of_refits(X, y, weights, alphas):
    """[rows, targets, alphas], as `cv_results_`."""

    def left_out(i, alpha):
        fit = linear_model.Ridge(alpha, solver="svd")
        fit.fit(*(np.delete(a, i, axis=0) for a in (X, y, weights)))
        return weights[i] * (fit.predict(X[[i]])[0] - y[i]) ** 2

    return np.array([[left_out(i, alpha) for alpha in alphas] for i in range(30)]).swapaxes(1, 2)


@pytest.mark.parametrize("d", [28, 29])
def test_leverages_near_one_keep_their_digits(d):
    data, alphas = nearly_square(d, 0.01), [10.0, 1e3, 1e9, 1e12]
    expected = errors_of_refits(*data, alphas).mean(axis=0)
    model = RidgeCV(alphas, store_cv_results=True, alpha_per_target=True).fit(*data)
    np.testing.assert_allclose(model.cv_results_.mean(axis=0), expected, rtol=1e-7)
    np.testing.assert_allclose(-model.best_score_, expected.min(axis=1), rtol=1e-7)


def test_a_loss_in_doubt_is_chosen_only_if_it_is_surely_the_lowest():
    X, y, weights = nearly_square(24, 0)
    alphas, scoring = [1e-4, 1e9], "neg_mean_absolute_error"
    assert errors_of_refits(X, y, weights, alphas).mean(axis=(0, 1)).argmin() == 0
    with pytest.warns(ConvergenceWarning, match="at alpha=0.0001"):
        assert RidgeCV(alphas, scoring=scoring).fit(X, y, weights).alpha_ == 1e-4
    # One row alone sets a direction, and at 1e-40 rounding hides how badly the others predict it.
    X, y, _ = nearly_square(6, 1)
    X[:, -1], y[0] = X[:, -2] + (np.arange(30) == 0), y[0] + 20
    with pytest.warns(ConvergenceWarning, match="at alpha=1e-40"):
        assert RidgeCV([1e-40, 1.0], scoring=scoring).fit(X, y).alpha_ == 1


@pytest.mark.parametrize("parameters", [{"alpha_per_target": True, "scoring": "r2"}, {"cv": 2}])
def test_memory_does_not_grow_with_the_alphas(monkeypatch, parameters):
    monkeypatch.setattr(_ridge_cv, "_FREE_ENTRIES", 0)
    X, y, _ = regression(20, 600, 128)
    peaks = []
    for count in 4, 4, 44:  # The first compiles.
        alphas = np.logspace(1, 4, count)
        tracemalloc.start()
        ours = RidgeCV(alphas, **parameters).fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # JAX frees its inputs late, so by chance either peak may hold two more fits.
    assert (peaks[2] - peaks[1]) / 40 < ours.coef_.nbytes / 10
    theirs = linear_model.RidgeCV(alphas, **parameters).fit(X, y)
    assert_same_attributes(ours, theirs, rtol=1e-6, atol=1e-9)


def test_ridge_on_sparse_float32_features():
    X, y, _ = regression(70, 8, 0)
    X = scipy.sparse.csr_array((X * (X > 2)).astype(np.float32))
    ours, theirs = (
        RidgeCV(ALPHAS).fit(X, y),
        linear_model.RidgeCV(ALPHAS).fit(X.toarray().astype(float), y),
    )
    assert ours.coef_.dtype == np.float32
    assert_same_attributes(ours, theirs, rtol=1e-5)


@pytest.mark.oldest
@pytest.mark.parametrize("num_classes", [2, 3])
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"scoring": "neg_log_loss", "refit": False, "fit_intercept": False},
        {"scoring": "neg_log_loss", "class_weight": {"a": 3.0}, "Cs": [3.0, 0.01, 0.1]},
        {"scoring": "balanced_accuracy", "use_legacy_attributes": False, "l1_ratios": (0.0,)},
        {"scoring": "neg_log_loss", "use_legacy_attributes": True, "l1_ratios": (0.0,)},
        {"alphas": [0.01, 1.0, 30.0], "scoring": "neg_log_loss"},
    ],
    ids=str,
)
def test_logistic(num_classes, parameters):
    if not parameters.keys() <= PARAMETERS.keys():
        pytest.skip("not a parameter in this version of scikit-learn")
    random, labels = np.random.default_rng(0), np.arange(150) % num_classes
    X = random.normal(size=(150, 6)) + 0.5 * random.normal(size=(num_classes, 6))[labels]
    data = X, np.array(["c", "a", "b"])[labels], random.uniform(0.5, 2, 150)
    tight = {"solver": "newton-cg", "tol": 1e-12, "max_iter": 1000}
    ours = LogisticRegressionCV(cv=3, **parameters).fit(*data)
    theirs = linear_model.LogisticRegressionCV(cv=3, **tight, **parameters).fit(*data)
    assert_same_attributes(ours, theirs, rtol=1e-5, atol=1e-7)
    assert_same(ours.C_, theirs.C_)
    assert ours.score(*data[:2]) == pytest.approx(theirs.score(*data[:2]))


def test_groups_are_routed_to_the_splitter():
    X, y = datasets.load_iris(return_X_y=True)
    groups, model = np.arange(150) % 7, RidgeCV(ALPHAS, cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model.fit(X, y, groups=groups)
    expected = linear_model.RidgeCV(ALPHAS, cv=list(model.cv.split(X, y, groups))).fit(X, y)
    assert_same_attributes(model, expected)


def test_a_fold_may_lack_a_class():
    X, y = datasets.load_iris(return_X_y=True)
    folds = [(np.arange(100), np.arange(140, 150)), (np.arange(0, 150, 2), np.arange(1, 99, 2))]
    model = LogisticRegressionCV(cv=folds, scoring="neg_log_loss").fit(X, y)
    assert model.predict_proba(X).shape == (150, 3) and np.isfinite(model.coef_).all()


def test_folds_that_do_not_converge_warn():
    X, y = datasets.load_iris(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS.*cross-validation, at") as caught:
        LogisticRegressionCV(max_iter=1, refit=False).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (RidgeCV([1.0, 0.0]), "alphas must be positive"),
        (RidgeCV([-1.0], cv=2), "alphas must not be negative"),
        (RidgeCV(cv=2, store_cv_results=True), "store_cv_results"),
        (LogisticRegressionCV(Cs=[0.0]), "Cs must be"),
        (LogisticRegressionCV(solver="liblinear"), "solver='liblinear'"),
        (
            LogisticRegressionCV(
                l1_ratios=[0.5], **{"penalty": "elasticnet"} if "penalty" in PARAMETERS else {}
            ),
            "no L1 penalty",
        ),
    ],
)
def test_bad_parameters_are_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*datasets.load_iris(return_X_y=True))


@pytest.mark.parametrize(
    "scoring", ["neg_max_error", lambda model, X, y: -np.abs(model.predict(X) - y).max()]
)
def test_a_scorer_that_takes_no_weights_goes_without(scoring):
    X, y = datasets.make_regression(60, 5, noise=30, random_state=0)
    weights = np.linspace(0.1, 2, len(y))
    with pytest.warns(UserWarning, match="only the fits are weighted"):
        found = RidgeCV([3.0], cv=3, scoring=scoring).fit(X, y, weights)
    scores = [
        -np.abs(linear_model.Ridge(3.0).fit(X[i], y[i], weights[i]).predict(X[j]) - y[j]).max()
        for i, j in KFold(3).split(X)
    ]
    np.testing.assert_allclose(found.best_score_, np.mean(scores))


def test_a_fold_that_cannot_be_used_is_named():
    X = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.raises(ValueError, match=r"training rows of fold 2: .* found 0 class"):
        LogisticRegressionCV(cv=KFold(3), scoring=lambda *_, **__: 0).fit(
            X, np.arange(30) % 2, np.arange(30) >= 20
        )
    with pytest.raises(ValueError, match=r"training rows of fold 0: weights are all zero"):
        RidgeCV(cv=3).fit(X, X[:, 0], np.arange(30) < 10)


@pytest.mark.parametrize(("decades", "num_refits"), [(0, 0), (5, 1)])
def test_on_large_data_only_a_chosen_alpha_that_lacks_digits_is_fitted_again(
    monkeypatch, decades, num_refits
):
    monkeypatch.setattr(_fitting, "_SMALL", _fitting._SMALL._replace(entries=0))
    refits, minimize = [], _fitting.eager.minimize
    monkeypatch.setattr(_fitting.eager, "minimize", lambda *a: refits.append(1) or minimize(*a))
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 12)))[0] for n in (300, 12))
    values = np.logspace(0, -decades, 12)
    X, y = left * values @ right.T, left.sum(axis=1) + 1e-3 * random.normal(size=300)
    model = RidgeCV([1e-14, 1e-13, 1.0], fit_intercept=False).fit(X, y)
    exact = right @ (values / (values**2 + model.alpha_) * (left.T @ y))
    assert model.alpha_ < 1 and len(refits) == num_refits
    assert np.linalg.norm(model.coef_ - exact) < 1e-8 * np.linalg.norm(exact)
