"""Writing to an array after a call changes nothing, and what cannot change is not copied."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.sharding import Mesh

from jsketch import problems, sketches
from jsketch._linalg.matrices import borrowed
from jsketch.sklearn import Ridge, _fitting
from tests import reference
from tests.precision import TOL, assert_close

RANDOM = np.random.default_rng(0)
N, D = 600, 64
FEATURES = RANDOM.normal(size=(N, D)).astype(np.float32)
TARGETS, X = RANDOM.poisson(2, N).astype(np.float32), np.full(D, 0.01, np.float32)


@pytest.fixture(autouse=True)
def any_size_is_large(monkeypatch):
    monkeypatch.setattr(borrowed, "SMALLEST_BYTES", 0)


def aligned(array):
    """The CPU backend shares such an array's memory, however small it is."""
    return borrowed.aligned_copy(np.asarray(array, np.float32))


def locked(array):
    array.flags.writeable = False
    return array


def mapped(folder, mode):
    np.save(folder / "features.npy", FEATURES)
    return np.load(folder / "features.npy", mmap_mode=mode)


def shares(tree, array):
    return any(np.shares_memory(np.asarray(leaf), array) for leaf in jax.tree.leaves(tree))


WRITABLE = {
    "array": lambda _: (a := FEATURES.copy(), a),
    "aligned": lambda _: (a := aligned(FEATURES), a),
    "read-only view": lambda _: (a := FEATURES.copy(), locked(a.view())),
    "data frame": lambda _: (a := FEATURES.copy(), pd.DataFrame(a, copy=False)),
    "memory map": lambda folder: (a := mapped(folder, "r+"), a),
    "locked memory map": lambda folder: ((a := mapped(folder, "r+")).view(), locked(a)),
    "sparse": lambda _: ((a := scipy.sparse.csr_array(FEATURES)).data, a),
}


@pytest.mark.parametrize("kind", [*WRITABLE, "sharded"])
def test_a_problem_keeps_the_data_that_it_was_given(kind, tmp_path):
    buffer, features = WRITABLE.get(kind, WRITABLE["aligned"])(tmp_path)
    mesh = Mesh(jax.devices()[:2], ("rows",)) if kind == "sharded" else None
    targets, weights, offset, l2 = map(aligned, (TARGETS, np.ones(N), np.zeros(N), 1))
    problem = problems.poisson(
        features, targets, l2=l2, weights=weights, offset=offset, shard_over=mesh
    )
    for array in buffer, targets, weights, offset, l2:
        array += 1
    expected = reference.model("poisson", FEATURES.astype(float), TARGETS, X.astype(float), 1)
    assert_close(problem.gradient(X), expected[1])


def test_a_center_and_probabilities_are_kept_too():
    center, probabilities = aligned(X), aligned(np.ones(N))
    assert not shares(problems.log_barrier(FEATURES, center, bound=9.0, l2=1.0), center)
    assert not shares(sketches.row_sampling(9, probabilities), probabilities)


def test_a_call_that_is_still_running_does_not_see_its_point_change():
    square = jax.numpy.ones((1000, 1000))
    slow_one = jax.jit(lambda a: (a @ a @ a)[0, 0] / 1e6)
    problem = problems.ridge(FEATURES, TARGETS, l2=1.0)
    leaves, structure = jax.tree.flatten(problem)
    expected = reference.model("ridge", FEATURES.astype(float), TARGETS, X.astype(float), 1)[1]
    for x in aligned(X), aligned(X):  # The first round compiles.
        one = slow_one(square)
        gradient = structure.unflatten([leaf * one for leaf in leaves]).gradient(x)
        x += 1
        assert_close(gradient, expected)


@pytest.mark.parametrize("kind", ["array", "memory map"])
def test_read_only_features_are_used_where_they_lie(kind, tmp_path):
    features = locked(FEATURES.copy()) if kind == "array" else mapped(tmp_path, "r")
    problem = problems.ridge(features, TARGETS, l2=1.0)
    assert shares(problem, features)
    expected = reference.model("ridge", FEATURES.astype(float), TARGETS, X.astype(float), 1)
    assert_close(problem.gradient(X), expected[1])


def test_converted_features_are_not_copied_again(monkeypatch):
    monkeypatch.delattr(borrowed, "aligned_copy")
    problems.ridge(FEATURES.astype(float), TARGETS, l2=1.0)


@pytest.mark.slow
def test_a_scikit_learn_fit_neither_copies_nor_locks_its_features(monkeypatch):
    monkeypatch.delattr(borrowed, "aligned_copy")
    monkeypatch.setattr(_fitting, "_SMALL", _fitting._SMALL._replace(entries=0))
    model = Ridge(fit_intercept=False).fit(FEATURES, TARGETS)
    exact = reference.minimizer("ridge", FEATURES.astype(float), TARGETS, 1.0)
    assert reference.relative_error(model.coef_, exact) < TOL and FEATURES.flags.writeable
