"""Softmax regression's preconditioners and its blocks of rows, against the Hessian in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.sharding import Mesh

import jsketch
from jsketch import problems
from jsketch._solver.descent import Iterate
from jsketch._solver.softmax.eigenbasis import Eigenbasis
from jsketch._solver.softmax.groups import Grouped
from jsketch._solver.softmax.sampled_blocks import SampledBlocks
from jsketch.problems import run
from tests.precision import ROUNDING, TOL, by_type, in_float64
from tests.reference import relative_error, softmax_minimizer, softmax_model

KEY, L2 = jax.random.key(0), 0.1
pytestmark = pytest.mark.slow


def clustered(n, d, k, group_size, apart, groups_apart):
    random = np.random.default_rng(0)
    groups = random.normal(size=(k, d))[np.arange(k) // group_size]
    centers, labels = groups_apart * groups + apart * random.normal(size=(k, d)), np.arange(n) % k
    return random.normal(size=(n, d)) + centers[labels], labels


def condition_number(features, labels, make, spoil=lambda state: state):
    """Of the preconditioned Hessian at the minimiser, over the points that sum to zero."""
    x = softmax_minimizer(features, labels, L2)
    (d, k), hessian = x.shape, softmax_model(features, labels, x, L2, 1.0, False)[2]
    basis = np.kron(np.eye(d), scipy.linalg.null_space(np.ones((1, k))))

    def inverse(objective, x, columns):
        point, no = objective.evaluate(x, objective.rows.matvec(x)), jnp.array(False)
        curvatures = objective.class_curvatures(objective.curvature(point.margins))
        method, iterate = make(objective), Iterate(point, curvatures, jnp.int32(0), no, no)
        state = spoil(method.rebuild(method.blank(), iterate, no).state)
        return jax.lax.map(lambda v: method.apply(state, v.reshape(d, k)).ravel(), columns)

    problem = problems.softmax(features, labels, l2=L2)
    found = jax.jit(lambda *args: run(inverse, *args))(problem, x.reshape(-1, 1), basis.T) @ basis
    np.testing.assert_allclose(found, found.T, atol=by_type(ROUNDING, 1e-10) * np.abs(found).max())
    values = np.linalg.eigvals(found @ basis.T @ hessian @ basis).real
    assert values.min() > 0
    return values.max() / values.min()


@pytest.mark.float64
def test_a_block_for_a_group_of_classes_lowers_the_condition_number():
    def grouped(objective):
        binary, needed = objective.binary, jnp.arange(8) < 6
        blocks = SampledBlocks(KEY, binary, needed, binary.column_squares(), shares=False)
        return Grouped(blocks, binary, objective.classes, 2)

    data = clustered(3000, 8, 6, group_size=3, apart=0.2, groups_apart=2)
    alone = condition_number(*data, grouped, lambda state: state._replace(shares=0 * state.shares))
    assert condition_number(*data, grouped) < 10 < alone / 10


def test_the_means_of_the_classes_lower_that_of_the_shared_basis():
    def shared(objective):
        return Eigenbasis(KEY, objective.binary, objective.classes.count, None)

    def diagonal(state):
        return state._replace(spreads=state.spreads + state.means**2, means=0 * state.means)

    data = clustered(4000, 24, 20, group_size=2, apart=0.3, groups_apart=0.5)
    assert condition_number(*data, shared) < condition_number(*data, shared, diagonal) / 1.5


@pytest.mark.parametrize("layout", [in_float64("dense"), "dense", "sparse", "sharded", "path"])
@pytest.mark.longest
def test_sampled_blocks_with_groups_and_rows_in_blocks(costly_blocks, small_blocks, layout):
    small_blocks(8000, 300)
    features, labels = clustered(3001, 40, 6, group_size=3, apart=0.1, groups_apart=0.5)
    features[5:, 0] = 0  # A uniform sample would miss this column.
    features = features.astype(by_type(np.float32, float))
    weights = np.random.default_rng(1).exponential(size=3001) * (np.arange(3001) % 7 > 0)
    problem = problems.softmax(
        scipy.sparse.csr_array(features) if layout == "sparse" else features,
        labels,
        l2=L2,
        weights=weights,
        intercept=True,
        shard_over=Mesh(jax.devices()[:2], ("rows",)) if layout == "sharded" else None,
    )
    if layout == "path":
        x = jsketch.solve_path(KEY, problem, [100, 3 * L2, L2]).check().x[-1]
    else:
        x = jsketch.solve(KEY, problem).check().x
    exact = softmax_minimizer(features.astype(float), labels, L2, weights, True)
    assert relative_error(x, exact) < by_type(TOL, 1e-7)
