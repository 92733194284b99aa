"""Serial trips, host crossings and memory at realistic sizes, in programs lowered for CUDA.

Nothing here runs on a GPU. There each trip of a loop can wait for the host, for about 20 µs.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests.distributed.lowered import (
    T4_BYTES,
    for_cuda,
    largest_array,
    matching,
    operations,
    pretend_gpu,
)
from tests.distributed.support import KEY

IMAGES, WORKERS = (10_000, 3072), 400
FACTORIZATIONS = "cholesky|potrf"


@pytest.fixture(autouse=True)
def card(monkeypatch):
    pretend_gpu(monkeypatch, T4_BYTES)


@pytest.fixture(scope="module")
def sparse():
    """200,000 × 2,000, with 20 non-zeros a row on average and fewer than 50 at the most."""
    random = np.random.default_rng(0)
    return scipy.sparse.random_array((200_000, 2000), density=0.01, format="csr", rng=random)


def estimating(sketch, shape=IMAGES, lanes=None, **options):
    def estimate(features, targets, local_l2):
        problem = problems.ridge(features, targets, l2=100.0)
        chosen = {"num_workers": WORKERS, "local_l2": local_l2} | options
        return jsketch.sketch_and_solve(KEY, problem, sketch, **chosen).value

    function = jax.vmap(jax.jit(estimate), (None, None, 0)) if lanes else estimate
    shapes = shape, shape[:1], (lanes,) if lanes else ()
    return for_cuda(function, *(jax.ShapeDtypeStruct(part, np.float32) for part in shapes))


def largest_factored_batch(lowered):
    lines = "".join(re.findall(rf".*(?:{FACTORIZATIONS}).*", lowered.as_text()))
    batches = re.findall(r"tensor<((?:\d+x)+)1000x1000xf32>", lines)
    return max(np.prod([int(size) for size in batch.split("x")[:-1]]) for batch in batches)


def test_the_reading_counts_nested_fixed_and_open_ended_loops():
    def loops(x):
        def shrink(_, x):
            return jax.lax.while_loop(lambda x: x > 1, jnp.sqrt, x)

        return jax.lax.cond(x > 0, lambda: jax.lax.fori_loop(0, 7, shrink, x), lambda: x)

    counts = operations(for_cuda(loops, 1.0), open_ended=10)
    assert (counts["trip"], counts["stablehlo.sqrt"]) == (77, 70)


@pytest.mark.parametrize("sketch", [sketches.uniform(1000), sketches.gaussian(1000)], ids=repr)
def test_the_images_workers_take_few_trips_and_never_cross(sketch):
    counts = operations(estimating(sketch), open_ended=3)
    assert counts["trip"] < WORKERS / 2
    assert matching(counts, FACTORIZATIONS) < WORKERS / 10
    assert matching(counts, "callback") == 0


@pytest.mark.parametrize("name", ["uniform", "sparse_sign", "hadamard"])
def test_workers_are_factored_in_batches_whatever_their_sketch_reads(name):
    assert largest_factored_batch(estimating(getattr(sketches, name)(1000))) >= 10


def test_a_surrogate_crosses_once_a_batch_and_only_for_row_numbers():
    shape, sketch = (500_001, 200), sketches.surrogate(sketches.uniform(400), method="spectral")
    lowered = estimating(sketch, shape, num_workers=10_000)
    counts = operations(lowered, open_ended=3)
    # Each batch has a second crossing in reserve, for a decomposition that the host has dropped.
    assert matching(counts, "callback") == 1 + 2 * matching(counts, FACTORIZATIONS) < 50
    results = [line.rpartition("->")[2] for line in re.findall(".*callback.*", lowered.as_text())]
    assert largest_array("".join(results)) == shape[0]


@pytest.mark.parametrize(("shape", "is_batch"), [((200, 16), True), ((100_000, 1000), False)])
def test_small_fits_under_vmap_are_a_batch_and_large_ones_take_turns(shape, is_batch):
    def fit(features, labels):
        return jsketch.solve(KEY, problems.logistic(features, labels, l2=1.0)).x

    arguments = (jax.ShapeDtypeStruct((1000, *part), np.float32) for part in (shape, shape[:1]))
    trips = operations(for_cuda(jax.vmap(fit), *arguments), open_ended=1)["trip"]
    assert (trips < 1000) == is_batch


def test_the_adaptive_regularizer_takes_batched_factorizations_only():
    lowered = estimating(sketches.uniform(1000), local_l2="adaptive")
    assert matching(operations(lowered, open_ended=8), "svd|syev|eigh") == 0
    assert largest_factored_batch(lowered) > 10


def test_an_outer_vmap_shares_the_budget_and_the_draws():
    alone, six = (estimating(sketches.uniform(1000), lanes=lanes) for lanes in (None, 6))
    assert 0.7 <= largest_factored_batch(six) / largest_factored_batch(alone) <= 1.1
    gathers = "".join(re.findall(r"stablehlo.gather.*-> (.*)", six.as_text()))
    assert re.search(r"tensor<\d+x1000x3072xf32>", gathers)
    assert not re.search(r"tensor<\d+x\d+x1000x(1000|3072)xf32>", gathers)


@pytest.mark.slow
def test_a_sparse_solve_takes_few_trips_for_each_factor(sparse):
    problem = problems.logistic(sparse, np.ones(200_000), l2=1.0)
    lowered = for_cuda(lambda problem: jsketch.solve(KEY, problem).x, problem)
    # One step with one factor. Its Gram matrix takes a trip for each entry of the longest row.
    assert operations(lowered, open_ended=1)["trip"] < 200
    assert re.search(rf"tensor<{sparse.nnz + 1}x2xi32>.*tensor<2000x2000xf32>", lowered.as_text())


@pytest.mark.parametrize(
    ("function", "most"), [(jsketch.effective_dimension, 200), (jsketch.leverage_scores, 300)]
)
def test_sparse_leverage_makes_no_pass_for_each_column(sparse, function, most):
    lowered = for_cuda(lambda: function(sparse, 1.0))
    assert operations(lowered, open_ended=50)["trip"] < most
