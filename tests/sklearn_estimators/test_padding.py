import numpy as np
import pytest
import scipy.sparse

from jsketch import problems
from jsketch.sklearn._padding import pad_features, zero_pad


def random_sparse(n, d, nnz):
    return scipy.sparse.random_array((n, d), density=nnz / n / d, format="csr", rng=n)


@pytest.mark.parametrize("shape", [(100_000, 40), (50, 5_000)])
def test_large_dense_features_are_not_copied(shape):
    features = np.empty(shape, np.float32)
    assert pad_features(features, 1.0).features is features


def test_large_sparse_features_are_not_copied():
    features = scipy.sparse.eye_array(2**21 + 1, format="csr")
    assert pad_features(features, 1.0).features is features


def test_no_columns_are_added_without_a_regularizer():
    assert pad_features(np.ones((10, 3)), 0.0).features.shape == (512, 3)


@pytest.mark.parametrize(
    "folds",
    [
        [(9_000, 900, 50_000), (9_001, 930, 51_234)],
        [(300, 30_000, 7_300), (300, 29_100, 7_777)],
    ],
)
def test_similar_sparse_features_get_one_shape_and_stay_sparse(folds):
    shapes = set()
    for n, d, nnz in folds:
        features = random_sparse(n, d, nnz)
        padded = pad_features(features, 1.0).features
        assert (padded[:n, :d] != features).nnz == 0
        assert np.count_nonzero(padded.data) == features.nnz >= 0.8 * padded.nnz
        shapes.add((padded.shape, padded.nnz))
    assert len(shapes) == 1


def test_centring_a_column_of_years_leaves_the_shapes_alike():
    entries = set()
    for n in 9_000, 9_001:
        features = scipy.sparse.hstack([random_sparse(n, 900, 41_000), np.full((n, 1), 2010.0)])
        padded = pad_features(features.tocsr(), 1.0, np.ones(n)).features
        weights = zero_pad(np.ones(n), padded.shape[0])
        problem = problems.ridge(padded, weights, l2=1.0, weights=weights, intercept=True)
        entries.add(problem._features.num_entries)
    assert len(entries) == 1
