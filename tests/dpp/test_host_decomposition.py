"""The host's decomposition, against the marginal kernel in exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from jsketch.dpp._host import decompose, draw_gaussian_rows, draw_indices, draw_rademacher_rows


def exact_kernel(matrix, l2, intercept):
    """Gram-Schmidt on the columns of [A; P], with weight l2 on P's rows."""
    n, d = matrix.shape
    rational = np.vectorize(Fraction, otypes=[object])
    weights = rational(np.r_[np.ones(n), np.full(d - intercept, l2), np.zeros(int(intercept))])
    kernel, basis = rational(np.zeros((n, n))), []
    for column in rational(np.vstack([matrix, np.eye(d)])).T:
        for other, norm in basis:
            column = column - other * ((column * weights) @ other / norm)
        if norm := (column * weights) @ column:
            basis.append((column, norm))
            kernel += np.outer(column[:n], column[:n]) / norm
    return kernel.astype(float)


def kernel_of(spectrum):
    return spectrum.vectors * spectrum.inclusion @ spectrum.vectors.T


def matrices():
    rng = np.random.default_rng(0)

    def integers(*shape):
        return rng.integers(-9, 10, shape).astype(float)

    tall, wide = integers(7, 4), integers(4, 7)
    repeated = integers(5, 8)[[0, 1, 1, 2, 3]] * np.array([1, 1, 1, 0, 1])[:, None]
    return {
        "tall": tall,
        "wide": wide,
        "one more column than rows": integers(4, 5),
        "one row": wide[:1],
        "one column": tall[:, :1],
        "all zero": np.zeros((4, 3)),
        "all zero, wide": np.zeros((2, 5)),
        "low rank": integers(7, 2) @ integers(2, 4),
        "low rank, wide": integers(4, 2) @ integers(2, 7),
        "repeated and zero rows": repeated[:, :4],
        "repeated and zero rows, wide": repeated,
        "zero last column": tall * [1, 1, 1, 0],
        "only the last column": wide * (np.arange(7) == 6),
        "last column repeated": tall[:, [0, 1, 2, 2]],
        "graded": tall * 2.0 ** np.array([-60, 0, 70, 20]),
        "graded, wide": wide * 2.0 ** np.array([-60, 0, 70, -20, 1, 40, -50]),
        "graded with a repeat": tall[:, [0, 1, 1, 2]] * 2.0 ** np.array([-40, 30, 35, 0]),
        "nearly collinear": np.vander(np.linspace(1, 2, 9), 6),
        "huge": tall * 2.0**1000,
        "huge, low rank, wide": repeated * 2.0**1000,
        "tiny": tall * 2.0**-1060,
        "tiny, wide": wide * 2.0**-1060,
    }


@pytest.mark.parametrize("name", matrices())
def test_kernel_is_exact(name):
    matrix = matrices()[name]
    n, d = matrix.shape
    for l2, intercept in [(l2, flag) for l2 in (0.0, 2.0**-50, 3.0, 1e6) for flag in (False, True)]:
        expected = exact_kernel(matrix, l2, intercept)
        for given in (matrix, scipy.sparse.csr_array(matrix)):
            spectrum = decompose(given, l2, intercept)
            vectors, inclusion, cumulative = spectrum
            case = f"{l2=}, {intercept=}, {type(given).__name__}"
            np.testing.assert_allclose(kernel_of(spectrum), expected, 0, 1e-9, err_msg=case)
            assert [a.shape for a in spectrum] == [(n, min(n, d)), (min(n, d),), (min(n, d), n)]
            assert all(a.dtype == np.float64 and a.flags.c_contiguous for a in spectrum)
            assert ((inclusion >= 0) & (inclusion <= 1)).all()
            assert not vectors[~matrix.any(axis=1)].any()
            # A pair's error counts as often as both are kept.
            overlap = (vectors.T @ vectors - np.eye(min(n, d))) * np.outer(inclusion, inclusion)
            np.testing.assert_allclose(overlap, 0, atol=1e-9, err_msg=case)
            np.testing.assert_allclose(cumulative, np.cumsum(vectors.T**2, axis=1), atol=1e-12)
            if l2 == 0:
                assert set(inclusion) <= {0, 1}


@pytest.mark.parametrize("seed", range(20))
def test_random_low_rank_matrices_on_any_scale(seed):
    rng = np.random.default_rng(seed)
    n, d, rank = rng.integers(1, 8, 3)
    matrix = (rng.integers(-3, 4, (n, rank)) @ rng.integers(-3, 4, (rank, d))).astype(float)
    exponent = rng.integers(-400, 400)
    matrix *= 2.0 ** (exponent + rng.integers(-12, 12, d))
    l2, intercept = rng.choice([0, 2.0**-20, 1]) * 4.0**exponent, bool(seed % 2)
    actual = kernel_of(decompose(matrix, l2, intercept))
    np.testing.assert_allclose(actual, exact_kernel(matrix, l2, intercept), atol=1e-8)


@pytest.mark.parametrize("shape", [(30_000, 12), (12, 30_000)])
def test_sparse_matrix_of_deficient_rank_is_factorised_in_blocks(shape, monkeypatch):
    half = scipy.sparse.random_array((30_000, 6), density=0.3, rng=np.random.default_rng(0))
    matrix = scipy.sparse.hstack([half, half])
    matrix = scipy.sparse.csr_array(matrix if shape[0] > shape[1] else matrix.T)
    basis = np.linalg.svd(matrix.toarray(), full_matrices=False)[0][:, :6]
    toarray = scipy.sparse.csr_array.toarray

    def refuse_the_whole(block):
        assert max(block.shape) < 30_000
        return toarray(block)

    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", refuse_the_whole)
    vectors, inclusion, cumulative = decompose(matrix, 0.0, False)
    assert inclusion.sum() == 6
    np.testing.assert_allclose(vectors @ (vectors.T @ basis), basis, atol=1e-10)
    np.testing.assert_allclose(cumulative, np.cumsum(vectors.T**2, axis=1), atol=1e-12)


@pytest.mark.parametrize("draw", [draw_indices, draw_gaussian_rows, draw_rademacher_rows])
@pytest.mark.parametrize("shape", [(40, 6), (6, 40)])
@pytest.mark.parametrize("l2", [0.0, 1e-9, 1.0, 1e3])
def test_draws_survive_rounding_of_the_matrix(draw, shape, l2):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=shape)
    rounded = matrix * (1 + 1e-15 * rng.normal(size=shape))
    seeds = np.arange(50, dtype=np.uint64)
    first, second = (draw(decompose(a, l2, True), seeds, 6)[0] for a in (matrix, rounded))
    # Eigenvalues 1e-10 apart leave the vectors five digits; a jump would be of order 1.
    np.testing.assert_allclose(first, second, atol=1e-3)


@pytest.mark.parametrize(("entry", "l2"), [(np.nan, 1.0), (np.inf, 1.0), (1, -1.0), (1, np.nan)])
def test_bad_input_is_refused(entry, l2):
    with pytest.raises(ValueError, match="finite matrix"):
        decompose(np.array([[1.0], [entry]]), l2, False)
