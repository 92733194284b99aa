"""Every representation of the features against dense NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from jsketch._linalg.matrices import borrowed, convert, dense, rows, sampling
from jsketch._linalg.matrices.rows import Rows
from tests import reference
from tests.precision import assert_close, by_type, in_float64, rounded

RANDOM = np.random.default_rng(0)
N, D = 300, 40
A = rounded(RANDOM.normal(size=(N, D)) * (RANDOM.random((N, D)) < 0.03))
A[7, :6], A[-1] = 1.0, 0.0
WEIGHTS = RANDOM.random(N) * (RANDOM.random(N) < 0.8)


@pytest.fixture(autouse=True)
def short_row_groups(monkeypatch):
    monkeypatch.setattr(borrowed, "ROW_GROUP", 128)


def misaligned():
    buffer = borrowed.aligned_copy(np.zeros(A.size + 3, by_type(np.float32, float)))
    buffer[3:] = A.ravel()
    return buffer[3:].reshape(A.shape)


MATRICES = {
    "dense": lambda: convert.to_matrix(A),
    "sparse": lambda: convert.to_matrix(scipy.sparse.csr_array(A)),
    "borrowed": lambda: borrowed.borrow(misaligned()),
}


@pytest.mark.parametrize(
    ("kind", "short_row"), [*((k, 0) for k in MATRICES), ("borrowed", 256), in_float64("sparse", 0)]
)
def test_products_match_numpy_across_uneven_blocks(kind, short_row, monkeypatch, small_blocks):
    monkeypatch.setattr(rows, "_SHORT_ROW", short_row)
    small_blocks(2100, 70)
    monkeypatch.setattr(rows, "_NARROWEST_PANELLED", 10)
    x, r = RANDOM.normal(size=(D + 1, 19)), RANDOM.normal(size=(N, 2))
    picked, run = np.array([0, 1, 7, 255, 256, 299]), np.arange(5, 60)
    buckets = RANDOM.integers(6, size=(N, 2))

    @jax.jit
    def products(matrix, weights):
        scaled = Rows.of(matrix, intercept=True).weighted(weights)
        root = scaled.triangular_root()
        return {
            "matvec": scaled.matvec(x),
            "rmatvec": scaled.rmatvec(r),
            "take": scaled.take(picked),
            "combine": scaled.combine(jax.numpy.asarray(run), r[run]),
            "scatter": scaled.scatter(jax.numpy.asarray(buckets), r, 6),
            "columns": scaled.column_squares(),
            "rows": scaled.row_squares(),
            "squares": scaled.squares_after(x),
            "gram": scaled.gram(),
            "thinned": scaled.gram(thinned=True),
            "root": root.T @ root,
            "kernel": scaled.kernel(70),
            "transpose": Rows.of(matrix.transpose()).take(np.arange(D)),
        }

    full = np.sqrt(WEIGHTS)[:, None] * reference.with_intercept(A)
    embedding = np.zeros((6, N))
    np.add.at(embedding, (buckets, np.arange(N)[:, None]), r)
    centred = full[:, :D] - full[:, D:] * np.average(A, 0, WEIGHTS)
    expected = {
        "kernel": centred @ centred.T,
        "matvec": full @ x,
        "rmatvec": full.T @ r,
        "take": full[picked],
        "combine": r[run].T @ full[run],
        "scatter": embedding @ full,
        "columns": (full**2).sum(0),
        "rows": (full**2).sum(1),
        "squares": ((full @ x) ** 2).sum(1),
        "transpose": A.T,
    } | dict.fromkeys(("gram", "thinned", "root"), full.T @ full)
    matrix = MATRICES[kind]()
    for name, found in products(matrix, WEIGHTS).items():
        assert_close(found, expected[name], atol=1e-11, err_msg=name)
    for chosen in slice(None), np.array([len(A) - 1, 0, 2, 2]):
        on_host = jax.tree.map(np.asarray, matrix).to_host(chosen)
        np.testing.assert_array_equal(on_host.toarray() if kind == "sparse" else on_host, A[chosen])


def test_a_sparse_gram_matrix_reads_the_sampled_rows_alone():
    chosen = np.arange(N) % 3 == 0
    poisoned = convert.to_matrix(
        scipy.sparse.csr_array(np.where(chosen[:, None] | (A == 0), A, np.nan))
    )
    gram = jax.jit(lambda matrix: Rows.of(matrix).weighted(1.0 * chosen).gram(thinned=True))
    assert_close(gram(poisoned), A[chosen].T @ A[chosen])


def test_a_borrowed_matrix_shares_the_callers_memory():
    array = misaligned()
    assert np.shares_memory(np.asarray(borrowed.borrow(array).body.array), array)


def test_float32_draws_follow_their_stated_probabilities():
    weights = np.append(np.full(200_000, 1e-6), [0.0, 0.8]).astype(np.float32)

    @jax.jit
    def draw(weights):
        found = sampling.RowDistribution.proportional_to(
            Rows.of(convert.to_matrix(weights[:, None])), weights
        )
        return found.probabilities, found.draw(jax.random.key(0), 50_000)[0]

    probabilities, indices = map(np.asarray, draw(weights))
    np.testing.assert_allclose(probabilities, weights, rtol=1e-3)
    groups = np.eye(5)[indices // 50_000]
    assert reference.sample_agrees(groups, [0.05] * 4 + [0.8])
    assert not reference.sample_agrees(groups, [0.04, 0.05, 0.05, 0.06, 0.8])
    assert 200_000 not in indices


@pytest.mark.parametrize("mean", [0.5, 1, 20, 1000, 1e6])
def test_capacity_overflows_less_than_once_in_a_trillion(mean):
    assert scipy.stats.poisson.sf(sampling.capacity(mean), mean) < 1e-12


def test_the_columns_of_wide_rows_are_summed_in_blocks(monkeypatch):
    monkeypatch.setattr(dense, "_WIDE_ROW", D)
    found = jax.jit(lambda a, w: dense.Dense(a).column_squares(w))(A + 1, WEIGHTS)
    assert_close(found, WEIGHTS @ (A + 1) ** 2)
