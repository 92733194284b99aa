"""One contract for every sketch, and the paper's lemma for the surrogates."""

import functools

import jax
import numpy as np
import pytest

import jsketch
from jsketch import sketches
from tests import reference

N, M, L2, DRAWS = 8, 4, 2.0, 8000
A = np.random.default_rng(0).normal(size=(N, 3)) * np.linspace(0.4, 1.6, N)[:, None]
GIVEN = np.arange(1.0, N + 1)
DIMENSION = reference.leverage_scores(A, L2).sum()

PLAIN = {
    "gaussian": sketches.gaussian(M),
    "rademacher": sketches.rademacher(M),
    "sparse_sign": sketches.sparse_sign(6),
    "uniform": sketches.uniform(M),
    "row_norm": sketches.row_norm(M),
    "leverage": sketches.leverage(M),
    "given": sketches.row_sampling(M, GIVEN),
}
PROBABILITIES = {
    "uniform": np.ones(N),
    "row_norm": (A**2).sum(axis=1),
    "leverage": reference.leverage_scores(A, L2),
    "given": GIVEN,
}
SURROGATE_BASES = ["gaussian", "rademacher", "given"]


@functools.cache
def draws(name, surrogate=False):
    sketch = sketches.surrogate(PLAIN[name]) if surrogate else PLAIN[name]

    def draw(key):
        matrix = sketch.draw(key, A, L2)
        return matrix @ np.eye(N), matrix.num_rows, matrix.ok

    count = DRAWS // 4 if surrogate else DRAWS
    matrices, sizes, ok = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
    assert ok.all()
    return np.asarray(matrices), np.asarray(sizes)


@pytest.mark.parametrize("name", PLAIN)
def test_plain_sketches_are_isotropic(name):
    matrices, sizes = draws(name)
    assert (sizes == PLAIN[name].size).all()
    assert reference.sample_agrees(matrices.mT @ matrices, np.eye(N))
    assert not reference.sample_agrees(matrices.mT @ matrices, 1.1 * np.eye(N))


@pytest.mark.parametrize("name", PROBABILITIES)
def test_row_samplings_draw_and_weigh_by_their_probabilities(name):
    probabilities = PROBABILITIES[name] / PROBABILITIES[name].sum()
    rows = draws(name)[0].reshape(-1, N)
    np.testing.assert_allclose(rows.max(axis=1), (M * probabilities[rows.argmax(axis=1)]) ** -0.5)
    assert reference.sample_agrees(rows > 0, probabilities)


@pytest.mark.oldest
@pytest.mark.parametrize("name", SURROGATE_BASES)
def test_a_surrogate_has_mean_size_m_and_zero_padding(name):
    matrices, sizes = draws(name, surrogate=True)
    assert reference.sample_agrees(sizes, M)
    assert not reference.sample_agrees(sizes, M - DIMENSION)
    np.testing.assert_array_equal(
        matrices.any(axis=2), np.arange(matrices.shape[1]) < sizes[:, None]
    )


@pytest.mark.parametrize("surrogate", [True, False])
@pytest.mark.parametrize("name", SURROGATE_BASES)
def test_both_expectation_formulas_hold_for_surrogates_only(name, surrogate):
    designs, gamma = np.sqrt(M) * draws(name, surrogate)[0], M - DIMENSION
    covariances = designs.mT @ designs
    inverses = np.linalg.inv(A.T @ covariances @ A + L2 * gamma * np.eye(3))
    exact = np.linalg.inv(A.T @ A + L2 * np.eye(3))
    assert reference.sample_agrees(inverses @ A.T @ covariances, exact @ A.T) == surrogate
    assert reference.sample_agrees(inverses, exact / gamma) == surrogate


def test_sketches_are_hashable_and_immutable():
    sketch = sketches.surrogate(sketches.leverage(5))
    assert {sketch: 1}[sketches.surrogate(sketches.leverage(5))] == 1
    assert sketch.size == 5
    with pytest.raises(AttributeError):
        sketch.method = "spectral"


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: sketches.gaussian(0), ValueError, "size must be at least 1"),
        (lambda: sketches.uniform(2.5), TypeError, "size must be an integer"),
        (lambda: sketches.row_sampling(3, -GIVEN), ValueError, "must not be negative"),
        (lambda: sketches.row_sampling(3, 0 * GIVEN), ValueError, "all zero"),
        (lambda: sketches.row_sampling(3, A), ValueError, "must be a vector"),
        (lambda: sketches.surrogate("gaussian"), TypeError, "base must come from"),
        (lambda: sketches.surrogate(PLAIN["sparse_sign"]), ValueError, "no surrogate"),
        (
            lambda: sketches.surrogate(PLAIN["gaussian"], method="intermediate"),
            ValueError,
            "cannot serve gaussian",
        ),
    ],
)
def test_bad_descriptions_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_probabilities_must_cover_every_nonzero_row():
    key, sketch = jax.random.key(0), sketches.row_sampling(M, GIVEN - 1)
    with pytest.raises(ValueError, match="zero on a non-zero row"):
        sketch.draw(key, A, L2)
    assert sketch.draw(key, A * (GIVEN > 1)[:, None], L2).status == jsketch.Status.OK
    with pytest.raises(ValueError, match="one entry for each of the 7 rows"):
        sketch.draw(key, A[1:], L2)
