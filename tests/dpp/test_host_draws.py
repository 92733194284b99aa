"""The host's samplers, against enumeration and closed forms."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from jsketch.dpp import _host
from jsketch.dpp._host import projection
from jsketch.dpp._host.spectrum import Spectrum

SEEDS = np.arange(20_000, dtype=np.uint64)
FALSE_ALARM = 1e-5


def marginal_kernel(matrix, l2, intercept=False):
    penalty = l2 * np.diag(np.arange(matrix.shape[1]) < matrix.shape[1] - intercept)
    return matrix @ np.linalg.pinv(matrix.T @ matrix + penalty, rtol=1e-12) @ matrix.T


def subset_probabilities(kernel):
    """P(S) = |det(K - I on the complement of S)|, indexed by S's bit mask."""
    outside = 1 - (np.arange(2 ** len(kernel))[:, None] >> np.arange(len(kernel)) & 1)
    return np.abs(np.linalg.det(kernel - outside[:, None] * np.eye(len(kernel))))


def bit_masks(indices):
    return np.where(indices >= 0, 1 << np.maximum(indices, 0), 0).sum(axis=1)


def fits(outcomes, probabilities):
    """Exact binomial tests of every cell, and a χ² test of the well filled ones together."""
    counts = np.bincount(outcomes, minlength=len(probabilities))
    law = stats.binom(len(outcomes), np.clip(probabilities, 0, 1))
    if np.minimum(law.cdf(counts), law.sf(counts - 1)).min() < FALSE_ALARM / len(counts):
        return False
    expected = len(outcomes) * probabilities
    filled = expected > 10
    statistic = ((counts - expected)[filled] ** 2 / expected[filled]).sum()
    return stats.chi2.sf(statistic, filled.sum()) > FALSE_ALARM


def has_mean(samples, expected):
    errors = np.abs(samples.mean(axis=0) - expected)
    limit = stats.norm.isf(FALSE_ALARM / errors.size)
    return (errors <= limit * stats.sem(samples, axis=0) + 1e-9).all()


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


CASES = {
    "plain": (normal(6, 3), 1.0, False),
    "intercept": (normal(6, 3), 5.0, True),
    "projection": (normal(7, 4), 0.0, False),
    "low rank": (normal(6, 2) @ normal(2, 4), 0.5, False),
    "low rank projection": (normal(6, 2) @ normal(2, 4), 0.0, True),
    "repeated and zero rows": (
        np.vstack([np.zeros(3), normal(4, 3)])[[0, 1, 1, 2, 3, 0]],
        0.1,
        True,
    ),
    "wide": (normal(4, 9), 6.0, False),
    "wide with intercept": (normal(4, 9), 6.0, True),
    "effective dimension below 1": (normal(5, 3), 60.0, False),
    "all zero": (np.zeros((3, 2)), 1.0, True),
    "one row": (normal(1, 1), 0.02, False),
}


@pytest.mark.parametrize("name", CASES)
def test_frequencies_match_enumeration(name):
    indices, sizes = _host.draw_indices(_host.decompose(*CASES[name]), SEEDS, 5)
    assert indices.dtype == sizes.dtype == np.int32
    np.testing.assert_array_equal(indices >= 0, np.arange(5) < sizes[:, None])
    assert fits(bit_masks(indices), subset_probabilities(marginal_kernel(*CASES[name])))


def test_enumeration_rejects_wrong_laws():
    matrix, l2, _ = CASES["plain"]
    kernel = marginal_kernel(matrix, l2)
    masks = bit_masks(_host.draw_indices(_host.decompose(matrix, l2, False), SEEDS, 3)[0])
    independent_rows = np.diag(np.diag(kernel))
    for wrong in (
        marginal_kernel(matrix, 1.2),
        marginal_kernel(matrix, l2, True),
        independent_rows,
    ):
        assert not fits(masks, subset_probabilities(wrong))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_factor_gets_its_own_law(dtype):
    basis = np.linalg.qr(normal(5, 3))[0]
    kinds = np.zeros((4, 8, 3))
    kinds[0, :5] = basis
    kinds[1, [0, 2, 3, 5, 6]] = basis * [0.9, 0.6, 0.3] @ np.linalg.qr(normal(3, 3))[0]
    kinds[2, 1:6] = basis * [1, 0.7, 0]
    indices, sizes = _host.draw_from_factors(np.tile(kinds, (5000, 1, 1)).astype(dtype), SEEDS, 3)
    np.testing.assert_array_equal(indices >= 0, np.arange(3) < sizes[:, None])
    for kind, factor in enumerate(kinds):
        law = subset_probabilities(factor @ factor.T)
        assert fits(bit_masks(indices[kind::4]), law)
        assert not fits(bit_masks(indices[kind - 1 :: 4]), law)


def test_factors_with_no_rows_give_empty_draws():
    indices, sizes = _host.draw_from_factors(np.zeros((3, 4, 2)), SEEDS[:3], 2)
    assert (indices == -1).all()
    assert not sizes.any()


def test_large_draws_have_the_marginals_and_repel():
    # Each row has a near twin, with which it is hardly ever drawn.
    matrix = normal(100, 80).repeat(2, axis=0) + 0.2 * normal(200, 80)[::-1]
    kernel = marginal_kernel(matrix, 10.0)
    indices, _ = _host.draw_indices(_host.decompose(matrix, 10.0, False), SEEDS[:400], 80)
    members = (indices[:, :, None] == np.arange(200)).sum(axis=1)
    assert members.max() == 1
    assert has_mean(members, np.diag(kernel))
    twins = (members[:, ::2] * members[:, 1::2]).sum(axis=1)
    if_independent = np.diag(kernel)[::2] @ np.diag(kernel)[1::2]
    assert has_mean(twins, if_independent - (np.diag(kernel, 1)[::2] ** 2).sum())
    assert not has_mean(twins, if_independent)


@pytest.mark.parametrize(("shape", "count"), [((9, 4), 300), ((60, 40), 30), ((400, 150), 4)])
def test_both_schedules_make_the_same_draws(shape, count, monkeypatch):
    spectrum = _host.decompose(normal(*shape), 5.0, False)
    draws = []
    for limit in (0, 1000):
        monkeypatch.setattr(projection, "_LARGEST_LOCKSTEP_SIZE", limit)
        draws.append(_host.draw_indices(spectrum, SEEDS[:count], shape[1])[0])
    np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize(
    ("matrix", "l2"),
    [(normal(3, 2), 0.3), (normal(3, 3), 0.0), (normal(5, 2), 0.0), (normal(1, 1), 0.02)],
)
def test_rademacher_rows_match_enumeration(matrix, l2):
    n, d = matrix.shape
    patterns = 1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    features = patterns @ matrix / np.sqrt(2**n)
    rows, sizes = _host.draw_rademacher_rows(_host.decompose(matrix, l2, False), SEEDS, d)
    np.testing.assert_array_equal(np.abs(rows).min(axis=2), np.arange(d) < sizes[:, None])
    codes = np.where(rows[:, :, 0] != 0, (rows < 0) @ (1 << np.arange(n)), -1)

    subsets = [s for k in range(d + 1) for s in itertools.combinations(range(2**n), k)]
    numbers = {sum(1 << code for code in subset): i for i, subset in enumerate(subsets)}
    outcomes = [numbers[mask] for mask in bit_masks(codes)]

    def law(kernel):
        outside = [~np.isin(np.arange(2**n), subset) for subset in subsets]
        return np.abs([np.linalg.det(kernel - np.diag(mask)) for mask in outside])

    assert fits(outcomes, law(marginal_kernel(features, l2)))
    assert not fits(outcomes, law(marginal_kernel(features, l2 + 0.1)))


@pytest.mark.parametrize(
    ("draw", "excess_kurtosis"), [(_host.draw_gaussian_rows, 0), (_host.draw_rademacher_rows, -2)]
)
def test_dense_rows_have_the_second_moment(draw, excess_kurtosis):
    # The rows' intensity is xᵀKx times the plain law, so E[XᵀX] is a fourth moment of that law.
    matrix = normal(11, 4)
    kernel = marginal_kernel(matrix, 4.0, True)
    rows, _ = draw(_host.decompose(matrix, 4.0, True), SEEDS[:10_000], 4)
    plain = np.trace(kernel) * np.eye(11)
    assert has_mean(rows.mT @ rows, plain + 2 * kernel + excess_kurtosis * np.diag(np.diag(kernel)))
    assert not has_mean(rows.mT @ rows, plain)


def test_gaussian_rows_are_wishart_with_two_more_degrees():
    basis = np.linalg.qr(normal(5, 3))[0]
    rows, _ = _host.draw_gaussian_rows(_host.decompose(basis, 0.0, False), SEEDS[:5000], 3)
    inside = rows @ basis
    # Bartlett's decomposition, of both products since the rotation must be uniform.
    for product in (inside.mT @ inside, inside @ inside.mT):
        pivots = np.diagonal(np.linalg.cholesky(product), axis1=1, axis2=2).T ** 2
        for degrees, pivot in zip((5, 4, 3), pivots, strict=True):
            assert stats.kstest(pivot, stats.chi2(degrees).cdf).pvalue > FALSE_ALARM
            assert stats.kstest(pivot, stats.chi2(degrees - 2).cdf).pvalue < FALSE_ALARM


def read_only_spectrum(shape=(30, 8), l2=20.0):
    spectrum = _host.decompose(normal(*shape), l2, False)
    for array in spectrum:
        array.flags.writeable = False
    return spectrum


def draw_from_one_factor(spectrum, seeds, width):
    factor = spectrum.vectors * np.sqrt(spectrum.inclusion)
    return _host.draw_from_factors(np.tile(factor, (len(seeds), 1, 1)), seeds, width)


every_sampler = pytest.mark.parametrize(
    "draw",
    [
        _host.draw_indices,
        draw_from_one_factor,
        _host.draw_gaussian_rows,
        _host.draw_rademacher_rows,
    ],
)


@every_sampler
def test_a_draw_depends_on_its_seed_alone(draw):
    spectrum = read_only_spectrum()
    seeds = np.random.default_rng(0).integers(2**64, size=3000, dtype=np.uint64)
    together, _ = draw(spectrum, seeds, 8)
    np.testing.assert_allclose(draw(spectrum, seeds[::-7], 8)[0], together[::-7], atol=1e-12)
    for index in range(0, 3000, 300):
        alone, _ = draw(spectrum, seeds[index : index + 1], 8)
        np.testing.assert_allclose(alone[0], together[index], atol=1e-12)
    assert draw(spectrum, seeds[:0], 8)[0].shape == (0, *together.shape[1:])


@every_sampler
def test_an_overflow_reports_the_true_size(draw):
    full, sizes = draw(read_only_spectrum(), SEEDS[:100], 8)
    cut, reported = draw(read_only_spectrum(), SEEDS[:100], 3)
    assert sizes.max() > 3
    np.testing.assert_array_equal(reported, sizes)
    np.testing.assert_array_equal(cut, full[:, :3])


def working_memory(spectrum, count):
    seeds = np.arange(count, dtype=np.uint64)
    tracemalloc.start()
    try:
        outputs = _host.draw_indices(spectrum, seeds, 4)
        return tracemalloc.get_traced_memory()[1] - sum(array.nbytes for array in outputs)
    finally:
        tracemalloc.stop()


def test_working_memory_grows_with_neither_rows_nor_draws(monkeypatch):
    monkeypatch.setattr("jsketch.dpp._host.spectrum._CHUNK_ENTRIES", 2**14)
    short, tall = (read_only_spectrum((n, 4), 0.0) for n in (100, 100_000))
    assert working_memory(tall, 10) < 1.5 * working_memory(short, 10)
    assert working_memory(short, 20_000) < 1.5 * working_memory(short, 5_000)


@pytest.mark.parametrize("size", [3, 90])
@pytest.mark.parametrize("entry", [0.0, 0.1, np.nan])
def test_a_broken_spectrum_raises_instead_of_looping(size, entry):
    cumulative = np.tile(np.arange(1, 101) / 100, (size, 1))
    spectrum = Spectrum(np.full((100, size), entry), np.ones(size), cumulative)
    with pytest.raises(FloatingPointError, match="eigenvectors"):
        _host.draw_indices(spectrum, SEEDS[:2], size)
