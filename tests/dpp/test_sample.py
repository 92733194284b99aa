"""The public sampler, and Algorithm 1, against the enumerated distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch._matrix import convert
from jsketch._matrix.rows import Rows
from jsketch._spectrum.leverage import Whitening
from jsketch.dpp import _choice, _intermediate
from jsketch.dpp._host import decomposition
from tests import reference

KEY = jax.random.key(0)
DRAWS = 6000
GENERIC = np.random.default_rng(0).normal(size=(5, 3))
CASES = {
    "generic": GENERIC,
    "rank deficient": GENERIC[:, [0, 1, 1]],
    "duplicate and zero rows": GENERIC[[0, 0, 1, 2, 3]] * [[1], [1], [0], [1], [1]],
    "dimension below one": GENERIC / 5,
}


@pytest.mark.parametrize("method", ["spectral", "intermediate"])
@pytest.mark.parametrize("case", CASES)
def test_frequencies_match_enumeration(case, method):
    features = CASES[case]
    samples = jsketch.dpp.sample(KEY, features, 1.5, num_samples=DRAWS, method=method)
    assert (samples.shape, samples.dtype) == ((DRAWS, 3), np.int32)
    assert reference.follows(samples, reference.dpp_law(features, 1.5))
    assert not reference.follows(samples, reference.dpp_law(features, 2.5))
    included = (np.asarray(samples)[:, :, None] == np.arange(5)).any(axis=1)
    assert reference.sample_agrees(included, reference.leverage_scores(features, 1.5))


def test_wide_sparse_float32_features():
    features = scipy.sparse.csr_array(GENERIC.T.astype(np.float32))
    samples = jsketch.dpp.sample(jax.random.PRNGKey(0), features, 1.5, num_samples=DRAWS)
    assert reference.follows(samples, reference.dpp_law(GENERIC.T, 1.5))


@jax.jit
def algorithm_1(transform, scores):
    rows = Rows.of(convert.to_matrix(GENERIC))
    whitening = Whitening(transform, 1.5 * transform.T @ transform, jnp.nan, jnp.int32(0))
    process = _intermediate.from_estimates(rows, whitening, scores, 2.0, 3, 3)
    return process.draw(jax.random.split(KEY, (1, DRAWS)))


def inexact_inputs(score_errors):
    distorted = GENERIC * [[1.5], [0.6], [1.0], [1.3], [0.7]]
    transform = np.linalg.inv(np.linalg.cholesky(distorted.T @ distorted + 1.5 * np.eye(3))).T
    return transform, ((GENERIC @ transform) ** 2).sum(axis=1) * score_errors, distorted


def test_algorithm_1_is_exact_with_inexact_inputs():
    transform, scores, distorted = inexact_inputs([0.55, 1.5, 0.7, 1.4, 1.0])
    draws = algorithm_1(transform, scores)
    assert not draws.status.any()
    assert reference.follows(draws.items, reference.dpp_law(GENERIC, 1.5))
    assert not reference.follows(draws.items, reference.dpp_law(distorted, 1.5))


def test_algorithm_1_reports_a_row_that_breaks_its_bound():
    draws = algorithm_1(*inexact_inputs([1, 1, 0.3, 1, 1])[:2])
    assert (draws.status == jsketch.Status.SCORE_BOUND_BROKEN).any()


def test_algorithm_1_with_embedding_and_projection_has_the_right_marginals():
    # Wide enough for projected scores and tall enough for an embedding, with a small d_λ.
    random = np.random.default_rng(0)
    features = scipy.sparse.random_array((2000, 110), density=0.01, rng=random).toarray() / 50
    features[:4, :3] = random.normal(size=(4, 3))

    @jax.jit
    def draw(matrix):
        process = _intermediate.prepare(KEY, Rows.of(matrix), jnp.float64(1), 30, 5)
        return process.draw(jax.random.split(KEY, (1, 600)))

    draws = draw(convert.to_matrix(scipy.sparse.csr_array(features)))
    assert not draws.status.any()
    counts = (np.asarray(draws.items)[:, :, None] == np.arange(4)).sum(axis=1)
    observed = np.column_stack([counts, draws.sizes])
    for l2, should_agree in (1.0, True), (2.0, False):
        scores = reference.leverage_scores(features, l2)
        assert reference.sample_agrees(observed, [*scores[:4], scores.sum()]) == should_agree


@pytest.mark.parametrize(
    ("shape", "density", "draws", "expected"),
    [
        ((506, 13), 1, 20_000, "spectral"),
        ((10_000, 3072), 0.01, 1, "spectral"),
        ((1_000_000, 100), 0.001, 100, "intermediate"),
    ],
)
def test_auto_chooses_by_cost(shape, density, draws, expected):
    matrix = convert.to_matrix(
        scipy.sparse.random_array(shape, density=density, format="csr", rng=0)
    )
    assert _choice.resolve_method("auto", Rows.of(matrix), min(shape), draws) == expected


def test_a_failure_on_the_host_raises(monkeypatch, decompositions):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(decomposition, "decompose", out_of_memory)
    with pytest.raises(RuntimeError, match="SAMPLER_FAILED"):
        jsketch.dpp.sample(KEY, GENERIC, 1.5, num_samples=DRAWS, method="spectral")


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="method must be one of"):
        jsketch.dpp.sample(KEY, GENERIC, 1.0, num_samples=1, method="fast")
    with pytest.raises(ValueError, match="num_samples must be at least 1"):
        jsketch.dpp.sample(KEY, GENERIC, 1.0, num_samples=0)
    with pytest.raises(ValueError, match="over the limit"):
        jsketch.dpp.sample(KEY, np.eye(1000), 1.0, num_samples=10**9)
