import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets, linear_model

from jsketch import problems
from jsketch.sklearn import Ridge

pytestmark = pytest.mark.oldest


def assert_matches_exact_solve(X, y, weights=None, rtol=1e-9, **parameters):
    ours = Ridge(**parameters).fit(X, y, weights)
    dense = X.toarray() if scipy.sparse.issparse(X) else X
    theirs = linear_model.Ridge(solver="svd", **parameters).fit(dense.astype(float), y, weights)
    for name in ("coef_", "intercept_"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert np.shape(found) == np.shape(expected)
        assert np.linalg.norm(found - expected) <= rtol * np.linalg.norm(expected)
    assert ours.predict(X).shape == theirs.predict(X).shape
    return ours


def test_defaults_are_as_good_as_an_exact_solve():
    assert_matches_exact_solve(*datasets.load_diabetes(return_X_y=True, scaled=False))


def test_on_a_tpu_it_fits_in_float32(monkeypatch):
    types = set()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    ridge = problems.ridge

    def spying(*args, **options):
        problem = ridge(*args, **options)
        types.update(leaf.dtype for leaf in jax.tree.leaves(problem))
        return problem

    monkeypatch.setattr(problems, "ridge", spying)
    assert_matches_exact_solve(*datasets.load_diabetes(return_X_y=True), rtol=1e-4)
    assert np.dtype(np.float32) in types and np.dtype(np.float64) not in types


@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_scales_and_weights(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.choice([2, 10, 300]), rng.integers(1, 33)
    X = rng.normal(1, 1, (n, d)) * (rng.random((n, d)) < 0.7) * 10 ** rng.uniform(-2, 2, d)
    y = rng.normal(3, 1, [(n,), (n, 1), (n, 5)][seed % 3])
    weights = np.r_[1, 2, rng.integers(0, 4, n - 2)]
    X = scipy.sparse.coo_array(X) if seed % 2 else X
    assert_matches_exact_solve(X, y, weights, alpha=10 ** rng.uniform(-2, 2))


def test_one_alpha_for_each_target():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 6)), rng.normal(size=(40, 7))
    assert_matches_exact_solve(X, y, alpha=np.array([2.0, 0.1, 2.0, 2.0, 50.0, 2.0, 2.0]))


def test_no_alpha_and_no_intercept_is_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 5)), rng.normal(size=30)
    model = Ridge(alpha=0, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(X, y)[0], rtol=1e-10)
    assert model.intercept_ == 0


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"positive": True}, "positive=True"),
        ({"alpha": -1}, "'alpha' parameter"),
        ({"alpha": np.array([1, -1])}, "alpha must not be negative"),
        ({"alpha": np.array([1, np.nan])}, "alpha must be finite"),
        ({"alpha": np.array([1, 2, 3])}, "one for each target"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        Ridge(**parameters).fit(np.eye(4), np.ones((4, 2)))


def test_overflow_is_an_error():
    with pytest.raises(ValueError, match="squares overflow"):
        Ridge().fit(1e200 * np.eye(4), np.arange(4))
