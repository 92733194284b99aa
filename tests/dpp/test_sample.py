"""The public sampler, and Algorithm 1, against the enumerated distribution."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch._linalg.leverage import Whitening
from jsketch._linalg.matrices import convert
from jsketch._linalg.matrices.rows import Rows
from jsketch.dpp import _choice, _host, _intermediate, _padded_rounds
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


on_both = pytest.mark.parametrize(
    "rounds",
    [
        pytest.param(partial(_padded_rounds.from_estimates, dimension_bound=3), id="padded"),
        pytest.param(_intermediate.on_host, id="host", marks=pytest.mark.slow),
    ],
)


@partial(jax.jit, static_argnums=0)
def algorithm_1(rounds, transform, scores):
    rows = Rows.of(convert.to_matrix(GENERIC))
    whitening = Whitening(transform, 1.5 * transform.T @ transform, jnp.nan, jnp.int32(0))
    process = rounds(rows, whitening, scores, 2.0, 3)
    return process.draw(rows, jax.random.split(KEY, (1, DRAWS)))


def inexact_inputs(score_errors):
    distorted = GENERIC * [[1.5], [0.6], [1.0], [1.3], [0.7]]
    transform = np.linalg.inv(np.linalg.cholesky(distorted.T @ distorted + 1.5 * np.eye(3))).T
    return transform, ((GENERIC @ transform) ** 2).sum(axis=1) * score_errors, distorted


@on_both
def test_algorithm_1_is_exact_with_inexact_inputs(rounds):
    transform, scores, distorted = inexact_inputs([0.55, 1.5, 0.7, 1.4, 1.0])
    draws = algorithm_1(rounds, transform, scores)
    assert not draws.status.any()
    assert reference.follows(draws.items, reference.dpp_law(GENERIC, 1.5))
    assert not reference.follows(draws.items, reference.dpp_law(distorted, 1.5))


@on_both
def test_algorithm_1_reports_a_row_that_breaks_its_bound(rounds):
    draws = algorithm_1(rounds, *inexact_inputs([1, 1, 0.3, 1, 1])[:2])
    assert (draws.status == jsketch.Status.SCORE_BOUND_BROKEN).any()


def test_algorithm_1_with_embedding_and_projection_has_the_right_marginals():
    # Wide enough for projected scores and tall enough for an embedding, with a small d_λ.
    random = np.random.default_rng(0)
    features = scipy.sparse.random_array((2000, 110), density=0.01, rng=random).toarray() / 50
    features[:4, :3] = random.normal(size=(4, 3))

    @jax.jit
    def draw(matrix):
        process = _intermediate.prepare(KEY, Rows.of(matrix), jnp.float32(1), 30, 5)
        return process.draw(Rows.of(matrix), jax.random.split(KEY, (1, 600)))

    draws = draw(convert.to_matrix(scipy.sparse.csr_array(features)))
    assert not draws.status.any()
    counts = (np.asarray(draws.items)[:, :, None] == np.arange(4)).sum(axis=1)
    observed = np.column_stack([counts, draws.sizes])
    for l2, should_agree in (1.0, True), (2.0, False):
        scores = reference.leverage_scores(features, l2)
        assert reference.sample_agrees(observed, [*scores[:4], scores.sum()]) == should_agree


@pytest.fixture
def host_rounds(monkeypatch):
    """Sends even small problems' rounds to the host, and checks that they went there."""
    calls, draw = [], _host.draw_by_rounds
    monkeypatch.setattr(_intermediate, "_HOST_ROUND_COST", -np.inf)
    monkeypatch.setattr(_host, "draw_by_rounds", lambda *a, **k: calls.append(1) or draw(*a, **k))
    yield
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize(("case", "l2"), [*((case, 1.5) for case in CASES), ("generic", 0.0)])
def test_the_hosts_rounds_match_enumeration(case, l2, host_rounds):
    # With columns of zeros, some intermediate samples are wider than tall.
    features = np.pad(CASES[case], [(0, 0), (0, 2)]).astype(np.float32)
    samples = jsketch.dpp.sample(KEY, features, l2, num_samples=2000, method="intermediate")
    assert reference.follows(samples, reference.dpp_law(CASES[case], l2 + 1e-9))
    assert not reference.follows(samples, reference.dpp_law(CASES[case], 4.0))


def sparse_with_ten_dimensions(n=20_000, d=1000):
    features = scipy.sparse.random_array((n, d), density=0.01, format="csr", rng=0)
    features.data -= 0.5
    return features, n / 1200 * (d / 10 - 1)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_algorithm_1_needs_memory_for_the_effective_dimension_alone(transform, monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.5")
    features, l2 = sparse_with_ten_dimensions()
    sample = partial(jsketch.dpp.sample, features=features, num_samples=60, method="intermediate")
    sizes = (np.asarray(transform(sample)(KEY, l2=l2)) >= 0).sum(axis=1, keepdims=True)
    values = np.linalg.eigvalsh((features.T @ features).toarray())
    assert reference.sample_agrees(sizes, [np.sum(values / (values + l2))])
    assert not reference.sample_agrees(sizes, [np.sum(values / (values + 2 * l2))])


@pytest.mark.slow
def test_an_intermediate_sample_beyond_the_memory_is_a_failure_by_name(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.2")
    features, _ = sparse_with_ten_dimensions()
    with pytest.raises(RuntimeError, match=r"SAMPLER_FAILED.*memory"):
        jsketch.dpp.sample(KEY, features, 1e-3, num_samples=1, method="intermediate")


@pytest.mark.slow
def test_more_cores_do_not_refuse_a_draw_that_fits(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.05")
    monkeypatch.setattr(_host, "num_cores", lambda: 64)
    features = np.random.default_rng(0).normal(size=(2000, 80))
    samples = jsketch.dpp.sample(KEY, features, 1e-6, num_samples=3, method="intermediate")
    assert (samples >= 0).all()


@pytest.mark.slow
def test_no_round_is_run_after_the_preprocessing_has_failed(monkeypatch):
    calls, features = [], np.random.default_rng(0).normal(size=(300, 80))
    monkeypatch.setattr(_host, "draw_by_rounds", lambda *a, **k: calls.append(1))
    sample = partial(jsketch.dpp.sample, KEY, features, num_samples=2, method="intermediate")
    assert (jax.jit(sample)(-1.0) == -2).all() and not calls


@pytest.mark.slow
def test_auto_keeps_a_sparse_matrix_of_small_dimension_sparse(decompositions):
    features, l2 = sparse_with_ten_dimensions()
    jsketch.dpp.sample(KEY, features, l2, num_samples=2)
    assert not decompositions


@pytest.mark.slow
def test_a_surrogate_with_the_hosts_rounds_is_unbiased(host_rounds):
    random = np.random.default_rng(0)
    features = random.standard_t(3, size=(300, 12)) * np.logspace(0, -2, 12) + 1
    weights, gradient = random.random(300), random.normal(size=13)
    problem = jsketch.problems.ridge(features, np.ones(300), l2=60, weights=weights, intercept=True)
    design = np.column_stack([features, np.ones(300)])
    exact = np.linalg.solve(design.T * weights @ design + np.diag([60] * 12 + [0]), gradient)
    base = jsketch.sketches.leverage(16)
    for sketch in jsketch.sketches.surrogate(base, method="intermediate"), base:
        inverse = jsketch.inverse_hessian(KEY, problem, None, sketch, num_workers=3000)
        found = inverse.estimate(gradient)
        assert np.all(np.abs(found.value - exact) < 4.5 * found.stderr) == (sketch is not base)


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


def test_auto_never_takes_a_decomposition_that_cannot_fit(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.1")
    rows = Rows.of(convert.to_matrix(sparse_with_ten_dimensions()[0]))
    assert _choice.resolve_method("auto", rows, 1000, 1) == "intermediate"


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
