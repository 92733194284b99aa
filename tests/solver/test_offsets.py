"""`offset=`, against Newton's method in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh

import jsketch
from jsketch import Status, problems, sketches
from tests import reference
from tests.precision import TOL, assert_close, by_type, in_float64

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
FEATURES, OFFSET = RNG.normal(size=(150, 4)), RNG.normal(size=150) + 3
WEIGHTS, COUNTS = RNG.exponential(size=150), RNG.poisson(np.exp(OFFSET + FEATURES[:, 0] / 3 - 2))
TARGETS = {"ridge": COUNTS, "poisson": COUNTS, "logistic": COUNTS > 2}


def derivatives(loss, x, offset=OFFSET):
    design, ridge = reference.with_intercept(FEATURES), reference.penalty(0.5, 5, True)
    values, slopes, curvature = reference.derivatives(loss, design @ x + offset, TARGETS[loss])
    hessian = design.T @ ((WEIGHTS * curvature)[:, None] * design) + ridge
    return WEIGHTS @ values + x @ ridge @ x / 2, design.T @ (WEIGHTS * slopes) + ridge @ x, hessian


def minimizer(loss, offset=OFFSET):
    x = np.array([0, 0, 0, 0, -3.0])
    for _ in range(60):
        _, gradient, hessian = derivatives(loss, x, offset)
        x -= np.linalg.solve(hessian, gradient) / 2
    return x


def build(loss, features=FEATURES, offset=OFFSET, **options):
    options |= {"l2": 0.5, "weights": WEIGHTS, "offset": offset, "intercept": True}
    return getattr(problems, loss)(features, TARGETS[loss], **options)


@pytest.mark.parametrize(
    "loss", ["ridge", "poisson", in_float64("logistic", marks=[pytest.mark.slow])]
)
def test_the_offset_is_added_to_the_margins(loss):
    problem, x = build(loss), np.full(5, 0.1)
    value, gradient, _ = derivatives(loss, x)
    assert_close(problem.value(x), value)
    assert_close(problem.gradient(x), gradient)
    found = jsketch.solve(KEY, problem).x
    assert reference.relative_error(found, minimizer(loss)) < by_type(TOL, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["sparse", "shard_over", "mesh"])
def test_the_offset_follows_its_rows(layout):
    mesh = Mesh(jax.devices()[:4], ("rows",))
    features = scipy.sparse.csr_array(FEATURES) if layout == "sparse" else FEATURES
    problem = build("poisson", features, shard_over=mesh if layout == "shard_over" else None)
    found = jsketch.solve(KEY, problem, mesh=mesh if layout == "mesh" else None)
    assert reference.relative_error(found.x, minimizer("poisson")) < TOL


@pytest.mark.slow
def test_a_newton_step_sees_the_offset():
    x, whole = np.full(5, 0.1), sketches.partition()
    step = jsketch.newton_step(KEY, build("poisson"), x, whole, num_workers=1, local_l2="global")
    _, gradient, hessian = derivatives("poisson", x)
    assert_close(step.value, np.linalg.solve(hessian, gradient))


@pytest.mark.slow
@pytest.mark.float64
def test_the_derivative_in_the_offset():
    found = jax.grad(lambda o: jsketch.solve(KEY, build("poisson", offset=o)).x.sum())(OFFSET)
    move = 1e-5 * np.cos(np.arange(150))
    change = minimizer("poisson", OFFSET + move) - minimizer("poisson", OFFSET - move)
    np.testing.assert_allclose(found @ move, change.sum() / 2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, in_float64(np.float64)])
def test_an_offset_that_fits_alone_leaves_zero(dtype):
    problem = problems.poisson(FEATURES.astype(dtype), np.exp(OFFSET), l2=0.5, offset=OFFSET)
    found = jsketch.solve(KEY, problem)
    assert found.ok and np.abs(found.x).max() < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("offset", "message"),
    [(OFFSET[1:], r"offset must have shape \(150,\)"), (OFFSET - np.inf, "offset must be finite")],
)
def test_a_bad_offset_is_refused(offset, message):
    with pytest.raises(ValueError, match=message):
        build("poisson", offset=offset)


@pytest.mark.slow
def test_under_jit_a_bad_offset_is_a_status():
    status = jax.jit(lambda o: jsketch.solve(KEY, build("poisson", offset=o)).status)
    assert status(jnp.array(OFFSET).at[3].set(-jnp.inf)) == Status.NONFINITE_INPUT
