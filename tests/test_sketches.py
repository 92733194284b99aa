"""One contract for every sketch, and the paper's lemma for the surrogates."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jsketch
from jsketch import sketches
from tests import reference
from tests.precision import assert_close, cache, in_float64

N, M, L2, DRAWS = 8, 4, 2.0, 8000
A = np.random.default_rng(0).normal(size=(N, 3)) * np.linspace(0.4, 1.6, N)[:, None]
GIVEN = np.arange(1.0, N + 1)
DIMENSION = reference.leverage_scores(A, L2).sum()


def count_sketch(key, matrix):
    bucket_key, sign_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (len(matrix), 1), matrix.dtype)
    return jax.ops.segment_sum(signs * matrix, jax.random.randint(bucket_key, (N,), 0, M), M)


PLAIN = {
    "gaussian": sketches.gaussian(M),
    "rademacher": sketches.rademacher(M),
    "sparse_sign": sketches.sparse_sign(6),
    "uniform": sketches.uniform(M),
    "row_norm": sketches.row_norm(M),
    "leverage": sketches.leverage(M),
    "given": sketches.row_sampling(M, GIVEN),
    "hadamard": sketches.hadamard(M),
    "less": sketches.less(M),
    "custom": sketches.custom(M, count_sketch),
}
PROBABILITIES = {
    "uniform": np.ones(N),
    "row_norm": (A**2).sum(axis=1),
    "leverage": reference.leverage_scores(A, L2),
    "given": GIVEN,
}
SURROGATE_BASES = ["gaussian", "rademacher", "given"]


@cache
def draws(name, surrogate=False, derive=lambda base: base):
    sketch = sketches.surrogate(PLAIN[name]) if surrogate else derive(PLAIN[name])

    def draw(key):
        matrix = sketch.draw(key, A, L2)
        return matrix @ np.eye(N), matrix.num_rows, matrix.ok

    count = DRAWS // 4 if surrogate else DRAWS
    matrices, sizes, ok = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
    assert ok.all()
    return np.asarray(matrices, float), np.asarray(sizes)


@pytest.mark.parametrize("name", PLAIN)
def test_plain_sketches_are_isotropic(name):
    matrices, sizes = draws(name)
    assert (sizes == PLAIN[name].size).all()
    assert reference.sample_agrees(matrices.mT @ matrices, np.eye(N))
    assert not reference.sample_agrees(matrices.mT @ matrices, 1.1 * np.eye(N))


@pytest.mark.parametrize("name", [*PROBABILITIES, in_float64("leverage")])
def test_row_samplings_draw_and_weigh_by_their_probabilities(name):
    probabilities = PROBABILITIES[name] / PROBABILITIES[name].sum()
    rows = draws(name)[0].reshape(-1, N)
    assert_close(rows.max(axis=1), (M * probabilities[rows.argmax(axis=1)]) ** -0.5)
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


@pytest.mark.parametrize(("n", "size"), [(1, 2), (13, 5), (13, 32), (2100, 7)])
def test_hadamard_is_distinct_rows_of_sylvesters_matrix_times_signs(n, size):
    matrix = np.asarray(
        sketches.hadamard(size).draw(jax.random.key(n), np.ones((n, 1)), 1) @ np.eye(n)
    )
    whole = scipy.linalg.hadamard(1 << (n - 1).bit_length(), float)[:, :n]
    assert_close(np.abs(matrix), size**-0.5)
    # The signs cancel in the product of two rows, which is then another row.
    is_row = np.isclose(size * matrix * matrix[0] @ whole.T, n)
    assert is_row.any(axis=1).all() and len(set(is_row.argmax(axis=1))) == min(size, len(whole))


def test_a_less_row_holds_the_roots_of_multinomial_counts():
    chances, terms = PROBABILITIES["leverage"] / DIMENSION, A.shape[1]
    counts = draws("less")[0].reshape(-1, N) ** 2 * M * terms * chances
    assert_close(counts, counts.round())
    assert_close(counts.sum(axis=1), terms)
    assert reference.sample_agrees(counts > 0.5, 1 - (1 - chances) ** terms)
    assert not reference.sample_agrees(counts > 0.5, terms * chances)


def test_bernoulli_keeps_rows_independently_and_m_of_them_on_average():
    matrices, sizes = draws("row_norm", derive=sketches.bernoulli)
    norms = PROBABILITIES["row_norm"]
    scale = scipy.optimize.brentq(lambda c: np.minimum(c * norms, 1).sum() - M, 0, 1e3)
    chances, kept = np.minimum(scale * norms, 1), (matrices > 0).sum(axis=1)
    assert chances.max() == 1 and kept.max() == 1 and (kept.sum(axis=1) == sizes).all()
    assert_close(matrices.sum(axis=1), kept / chances**0.5)
    pairs = np.outer(chances, chances) + np.diag(chances * (1 - chances))
    assert reference.sample_agrees(kept[:, :, None] * kept[:, None, :], pairs)
    assert reference.sample_agrees(sizes, M)


def test_bernoulli_of_more_rows_than_there_are_is_the_identity():
    drawn = sketches.bernoulli(sketches.row_norm(N + 1)).draw(jax.random.key(0), A, L2)
    assert_close(drawn @ np.eye(N), np.eye(N))


@pytest.mark.parametrize("is_independent", [True, False])
def test_determinantal_weights_are_unbiased_only_for_independent_rows(is_independent):
    matrices = draws("uniform", derive=sketches.bernoulli) if is_independent else draws("uniform")
    hessians = (matrices[0] @ A).mT @ (matrices[0] @ A) + L2 * np.eye(3)
    errors = np.linalg.inv(hessians) - np.linalg.inv(A.T @ A + L2 * np.eye(3))
    weighted = np.linalg.det(hessians)[:, None, None] * errors
    assert reference.sample_agrees(weighted, 0) == is_independent


def test_reweighted_rows_have_the_corrected_weights_and_less_bias():
    chances, scores = PROBABILITIES["leverage"] / DIMENSION, PROBABILITIES["leverage"]
    corrected, plain = draws("leverage", derive=sketches.reweighted)[0], draws("leverage")[0]
    rows = corrected.reshape(-1, N)
    assert_close(rows.max(axis=1), (M * chances - scores)[rows.argmax(axis=1)] ** -0.5)

    def bias(matrices):
        inverses = np.linalg.inv((matrices @ A).mT @ (matrices @ A) + L2 * np.eye(3))
        return np.linalg.norm(inverses.mean(axis=0) @ (A.T @ A + L2 * np.eye(3)) - np.eye(3))

    assert bias(corrected) < bias(plain) / 2


def test_reweighting_needs_more_draws_of_each_row_than_its_leverage():
    assert DIMENSION < M < N * PROBABILITIES["leverage"].max()
    with pytest.raises(ValueError, match="reweighted, m times each row's probability"):
        sketches.reweighted(PLAIN["uniform"]).draw(jax.random.key(0), A, L2)


@pytest.mark.parametrize("derive", [lambda base: base, sketches.bernoulli, sketches.surrogate])
def test_a_drawn_row_sampling_shows_its_indices_and_weights(derive):
    drawn = derive(PLAIN["leverage"]).draw(jax.random.key(0), A, L2)
    assert_close(drawn @ A, drawn.weights[:, None] * A[drawn.indices])
    assert np.count_nonzero(drawn.weights) == drawn.num_rows


def test_a_projection_has_no_indices():
    with pytest.raises(AttributeError, match="Only a row sampling"):
        _ = PLAIN["gaussian"].draw(jax.random.key(0), A, L2).indices


@pytest.mark.parametrize(
    ("apply", "error", "message"),
    [
        (lambda key, M: M[:3], ValueError, r"\[size, k\] = \(4, 4\).*got \(3, 4\)"),
        (lambda key, M: (M[:4], key), ValueError, "got tuple"),
        (lambda key, M: 1j * M[:4], TypeError, "real floats"),
    ],
)
def test_a_custom_function_must_return_the_product(apply, error, message):
    with pytest.raises(error, match=message):
        sketches.custom(4, apply).draw(jax.random.key(0), A, L2)


@pytest.mark.parametrize(
    "apply", [lambda key, M: np.asarray(M)[:4], lambda M, key: M[:4], lambda M: M[:4]]
)
def test_an_error_within_a_custom_function_says_how_it_is_called(apply):
    with pytest.raises((TypeError, IndexError), match=r"apply\(key, M\) with M of shape \(8, 4\)"):
        sketches.custom(4, apply).draw(jax.random.key(0), A, L2)


def test_a_custom_function_that_gives_every_worker_the_same_matrix_is_warned_of():
    def trace(sketch, num_workers):
        jax.eval_shape(lambda key: sketch.draw(key, A, L2, num_workers=num_workers), key)

    key, random = jax.random.key(0), np.random.default_rng(0)
    by_numpy = sketches.custom(M, lambda key, matrix: random.normal(size=(M, N)) @ matrix)
    with pytest.warns(RuntimeWarning, match="does not use its key"):
        trace(by_numpy, 1)
    trace(sketches.custom(M, count_sketch), 2)
    trace(sketches.custom(N, lambda key, matrix: matrix), 2)


@pytest.mark.slow
def test_that_warning_comes_from_an_ordinary_call_too():
    problem = jsketch.problems.ridge(A, A[:, 0], l2=L2)
    first_rows = sketches.custom(M, lambda key, matrix: matrix[:M])
    with pytest.warns(RuntimeWarning, match="does not use its key"):
        jsketch.sketch_and_solve(jax.random.key(0), problem, first_rows, num_workers=5)


@pytest.mark.slow
def test_a_custom_function_may_close_over_a_value_of_jit_but_not_of_grad():
    problem = jsketch.problems.ridge(A, A[:, 0], l2=L2)

    def estimate(scale):
        sketch = sketches.custom(M, lambda key, matrix: scale * count_sketch(key, matrix))
        return jsketch.sketch_and_solve(jax.random.key(0), problem, sketch, num_workers=5).value[0]

    assert_close(jax.jit(estimate)(0.9), estimate(0.9))
    with pytest.raises(TypeError, match="closes over a value that grad"):
        jax.jit(jax.grad(estimate))(0.9)  # It would be zero.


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
        (lambda: sketches.surrogate(sketches.bernoulli(PLAIN["uniform"])), ValueError, "no surrog"),
        (lambda: sketches.bernoulli(PLAIN["less"]), ValueError, "bernoulli takes uniform"),
        (lambda: sketches.reweighted(PLAIN["hadamard"]), ValueError, "reweighted takes uniform"),
        (lambda: sketches.custom(4, np.eye(4)), TypeError, "apply must be"),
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
