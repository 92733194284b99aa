"""Every sketch through every door, against NumPy's solve with the matrix that it draws."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from tests import reference
from tests.distributed.support import automatic
from tests.distributed.test_accelerators import exported, imprecise_products
from tests.precision import TOL, assert_close, cache, in_float64

N, D, M, L2, WORKERS, KEY = 45, 3, 24, 2.0, 3, jax.random.key(0)
_random = np.random.default_rng(0)
A = _random.normal(size=(N, D)) * (_random.random((N, D)) < 0.8)
Y, WEIGHTS = A.sum(axis=1) + _random.normal(size=N), _random.uniform(0.5, 2, N)
WEIGHTS[7] = 0
ROWS, TARGETS = np.sqrt(WEIGHTS)[:, None] * A, np.sqrt(WEIGHTS) * Y


def signs(key, matrix):
    return jax.random.rademacher(key, (M, len(matrix)), matrix.dtype) @ matrix / M**0.5


_GIVEN = sketches.row_sampling(M, WEIGHTS * np.linspace(1, 2, N))
ALL = [
    sketches.gaussian(M),
    sketches.rademacher(M),
    sketches.sparse_sign(M),
    sketches.hadamard(M),
    sketches.less(M),
    sketches.custom(M, signs),
    sketches.row_norm(M),
    sketches.leverage(M),
    _GIVEN,
    sketches.bernoulli(sketches.leverage(M)),
    sketches.reweighted(sketches.leverage(M)),
    sketches.surrogate(sketches.leverage(M), method="spectral"),
    sketches.surrogate(sketches.leverage(M), method="intermediate"),
    sketches.surrogate(sketches.gaussian(M)),
]
# `draw` takes no weights, so it would pick the row that has none.
UNIFORM = sketches.uniform(M)
NOT_ON_SHARDS = {
    "custom(24, signs)": r"custom\(24, signs\).*rows are sharded",
    "surrogate(leverage(24), method='spectral')": "spectral DPP sampler.*row-sharded",
    "surrogate(gaussian(24))": "surrogates of gaussian.*row-sharded",
}
every_sketch = pytest.mark.parametrize("sketch", [*ALL, UNIFORM], ids=str)
pytestmark = pytest.mark.slow


def ridge(sketch, convert=np.asarray, **options):
    if sketch is UNIFORM:
        return problems.ridge(convert(ROWS), TARGETS, l2=L2, **options)
    return problems.ridge(convert(A), Y, l2=L2, weights=WEIGHTS, **options)


def population(sketch, scores):
    """The n of the finite population correction, for a sketch that repeats no row."""
    if str(sketch).startswith("bernoulli"):
        scale = scipy.optimize.brentq(lambda c: np.minimum(c * scores, 1).sum() - M, 0, 1e6)
        return M**2 / np.sum(np.minimum(scale * scores, 1) ** 2)
    return 64 if str(sketch).startswith("hadamard") else np.inf


@cache
def _by_numpy(index):
    sketch, solutions, steps = [*ALL, UNIFORM][index], [], []
    scores = reference.leverage_scores(ROWS, L2)
    shrink = (1 - scores.sum() / M) / (1 - scores.sum() / population(sketch, scores))
    shrink = 1 if str(sketch).startswith("reweighted") else shrink
    for worker in range(WORKERS):
        drawn = sketch.draw(jax.random.fold_in(KEY, worker), ROWS, L2, num_workers=WORKERS)
        matrix = np.asarray(drawn @ np.eye(N), float)
        sketched = matrix @ ROWS
        inverse = np.linalg.inv(sketched.T @ sketched + shrink * L2 * np.eye(D))
        solutions.append(inverse @ sketched.T @ matrix @ TARGETS)
        steps.append(shrink * inverse @ -ROWS.T @ TARGETS)
    return np.mean(solutions, axis=0), np.mean(steps, axis=0)


def assert_estimates_agree(sketch, problem, transform=lambda f: f, **options):
    def both(problem, sketch):
        return (
            jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=WORKERS, **options),
            jsketch.newton_step(KEY, problem, np.zeros(D), sketch, num_workers=WORKERS, **options),
        )

    expected = _by_numpy([other is sketch for other in [*ALL, UNIFORM]].index(True))
    for found, exact in zip(transform(both)(problem, sketch), expected, strict=True):
        assert_close(found.check().value, exact, rtol=1e-8)


@every_sketch
def test_both_estimators(sketch):
    assert_estimates_agree(sketch, ridge(sketch))


@every_sketch
@pytest.mark.float64
@pytest.mark.longest
def test_sparse_features_under_jit_in_batches_on_a_mesh(sketch):
    problem = ridge(sketch, scipy.sparse.csr_array)
    assert_estimates_agree(sketch, problem, jax.jit, batch_size=2, mesh=automatic(2))


@every_sketch
def test_sharded_rows(sketch):
    problem = ridge(sketch, shard_over=automatic(4))
    if refusal := NOT_ON_SHARDS.get(str(sketch)):
        with pytest.raises(ValueError, match=refusal):
            assert_estimates_agree(sketch, problem)
    else:
        assert_estimates_agree(sketch, problem, jax.jit)


@every_sketch
@pytest.mark.parametrize(
    ("method", "error"), [("accelerated", 1e-3), in_float64("newton_sketch", 1e-6)]
)
def test_the_solver(sketch, method, error):
    options = {"l2": L2, "weights": WEIGHTS, "intercept": True}
    problem = problems.logistic(jnp.asarray(A), Y > 0, **options)
    found = jsketch.solve(KEY, problem, method=method, sketch=sketch, num_workers=4).check()
    exact = reference.minimizer("logistic", A, Y > 0, **options)
    assert reference.relative_error(found.x, exact) < error


LATER = [s for s in ALL if str(s).startswith(("hadamard", "less", "custom", "bern", "rew"))]


@pytest.mark.parametrize("sketch", LATER, ids=str)
def test_the_optimizer(sketch):
    arguments = (lambda x, inputs: inputs @ x), optax.l2_loss
    if str(sketch).startswith("reweighted"):
        with pytest.raises(ValueError, match="sketch cannot be reweighted"):
            jsketch.optimizers.newton_sketch(*arguments, sketch=sketch)
        return
    optimizer, x = jsketch.optimizers.newton_sketch(*arguments, sketch=sketch), jnp.zeros(D)
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for _ in range(20):
        step, state = update((A @ x - Y) @ A / N, state, x, batch=(A, Y))
        x += step
    assert state.ok and reference.relative_error(x, np.linalg.lstsq(A, Y)[0]) < TOL


@pytest.mark.parametrize("sketch", LATER, ids=str)
def test_it_lowers_for_a_gpu_with_every_product_at_full_precision(sketch):
    def estimate(problem):
        return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=WORKERS).value

    assert imprecise_products(exported(["cuda"], estimate, ridge(sketch))) == []


def test_hadamard_blocks_that_straddle_shards():
    features = np.random.default_rng(0).normal(size=(2500, D))
    found = [
        jsketch.sketch_and_solve(KEY, problem, sketches.hadamard(M), num_workers=2).value
        for mesh in (None, automatic(3))
        for problem in [problems.ridge(features, features[:, 0] ** 2, l2=L2, shard_over=mesh)]
    ]
    assert_close(*found)


def test_a_rare_infinity_from_a_custom_sketch_is_not_blamed_on_its_size():
    def unlucky(chance):
        def apply(key, matrix):
            is_spoilt = jax.random.bernoulli(jax.random.fold_in(key, 1), chance)
            return jnp.where(is_spoilt, jnp.inf, signs(key, matrix))

        return sketches.custom(M, apply)

    rarely, always, problem = unlucky(0.02), unlucky(1.0), problems.ridge(A, Y, l2=L2)
    with pytest.raises(ValueError, match=r"NONFINITE_INPUT.*sketches\.custom"):
        jsketch.sketch_and_solve(KEY, problem, rarely, num_workers=500)
    with pytest.raises(ValueError, match=r"NONFINITE_INPUT.*sketches\.custom"):
        jsketch.solve(KEY, problem, sketch=always)
    optimizer = jsketch.optimizers.newton_sketch(lambda x, a: a @ x, optax.l2_loss, sketch=always)
    x = jnp.zeros(D)
    step, state = jax.jit(optimizer.update)(-Y @ A / N, optimizer.init(x), x, batch=(A, Y))
    assert state.status == jsketch.Status.NONFINITE_INPUT and not step.any()
