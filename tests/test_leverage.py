import jax
import numpy as np
import pytest
import scipy.sparse
from mlxtend.data import boston_housing_data

import jsketch
from tests import reference
from tests.precision import assert_close, both_types, in_float64

RANDOM = np.random.default_rng(0)
GENERIC = RANDOM.normal(size=(30, 6))
CASES = {
    "generic": GENERIC,
    "duplicate and zero columns": GENERIC[:, [0, 1, 1, 2, 3, 4]] * [1, 1, 1, 1, 1, 0],
    "duplicate and zero rows": GENERIC[[0, 1, 2] * 10] * (np.arange(30) > 3)[:, None],
    "badly scaled": GENERIC * np.logspace(-2, 2, 6),
    "tiny": GENERIC * 1e-3,
}


@pytest.mark.parametrize("dtype", [np.float32, in_float64(np.float32), in_float64(np.float64)])
def test_boston_has_the_papers_dimension(dtype):
    dimension = jsketch.effective_dimension(boston_housing_data()[0].astype(dtype), 10.0)
    assert dimension.dtype == dtype
    assert dimension == pytest.approx(11.880, abs=5e-4)
    assert jsketch.scaled_l2(10.0, dimension, 20) == pytest.approx(4.06, abs=5e-4)


@pytest.mark.parametrize("layout", [np.asarray, np.transpose])
@pytest.mark.parametrize("l2", [0.0, 2.0, in_float64(0.0), in_float64(1e-14)])
@pytest.mark.parametrize("case", CASES)
def test_scores_match_the_svd(case, l2, layout):
    features = layout(CASES[case])
    expected = reference.leverage_scores(features, l2)
    assert_close(jsketch.leverage_scores(features, l2), expected, atol=1e-7)


@pytest.mark.parametrize("l2", [0.0, 2.0, 1e14, in_float64(1e14)])
@pytest.mark.parametrize("case", CASES)
def test_the_dimension_keeps_its_digits_however_small_it_is(case, l2):
    expected = reference.leverage_scores(CASES[case], l2).sum()
    assert_close(jsketch.effective_dimension(CASES[case], l2), expected, rtol=1e-7)


@both_types
def test_sparse_scores_match_the_svd():
    features = scipy.sparse.random_array((400, 30), density=0.03, rng=0)
    expected = reference.leverage_scores(features.toarray(), 0.5)
    assert_close(jsketch.leverage_scores(features, 0.5), expected, atol=1e-12)


def test_a_zero_matrix_has_no_dimension():
    assert jsketch.effective_dimension(0 * GENERIC, 0.0) == 0


def test_a_size_below_the_dimension_names_one_that_would_do():
    with pytest.raises(ValueError, match=r"d_λ = 11\.880.* at least 12"):
        jsketch.scaled_l2(10.0, 11.88, 11)
    assert np.isnan(jax.jit(jsketch.scaled_l2)(10.0, 11.88, 11))


def test_a_factor_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="over the limit"):
        jsketch.effective_dimension(scipy.sparse.eye_array(500_000), 1.0)
