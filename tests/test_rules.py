"""A function as `local_l2`, against dense NumPy and the built-in rules."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jsketch
from jsketch import Status, optimizers, problems, sketches
from tests import reference
from tests.precision import EPS, TOL, assert_close

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
A, Y = RANDOM.normal(size=(50, 3)) + 2, RANDOM.normal(size=50)
L2, SIZE = 7.0, 11
PROBLEM = problems.ridge(A, Y, l2=L2)


def telling(B, l2):
    """It depends on B's shape, and on each entry and its place."""
    places = np.arange(B.size).reshape(B.shape) / B.size
    return l2 * (B * B * places).mean() / (1 + (B * B).mean())


def times(factor, B, l2):
    return factor * l2


def halved(B, l2):
    return l2 / 2


@pytest.mark.parametrize(
    ("sketch", "intercept", "is_jitted"),
    [
        (sketches.uniform(SIZE), True, False),
        pytest.param(sketches.gaussian(SIZE), False, True, marks=pytest.mark.slow),
        pytest.param(
            sketches.surrogate(sketches.uniform(SIZE)), False, False, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_each_worker_solves_with_the_rule_of_its_own_sketch(sketch, intercept, is_jitted):
    design = reference.with_intercept(A) if intercept else A
    problem = problems.ridge(A, Y, l2=L2, intercept=intercept)

    def estimate(problem):
        options = {"num_workers": 3, "local_l2": telling, "keep_workers": True}
        return jsketch.sketch_and_solve(KEY, problem, sketch, **options)

    found, chosen = (jax.jit(estimate) if is_jitted else estimate)(problem).check(), []
    for k, solution in enumerate(found.per_worker):
        S = np.asarray(sketch.draw(jax.random.fold_in(KEY, k), A, L2) @ np.eye(len(A)), float)
        chosen.append(telling(B := S @ design, L2))
        local = B.T @ B + reference.penalty(chosen[-1], B.shape[1], intercept)
        assert_close(solution, np.linalg.solve(local, B.T @ S @ Y), 1000 * EPS)
    assert_close(found.local_l2, np.mean(chosen))


@pytest.mark.slow
def test_a_newton_step_has_the_factor_and_a_bound_parameter_can_be_mapped():
    x, sketch, factors = np.ones(3), sketches.uniform(SIZE), jnp.array([0.3, 1.0])

    def step(local_l2):
        return jsketch.newton_step(KEY, PROBLEM, x, sketch, num_workers=5, local_l2=local_l2).value

    expected = [step(factor * L2) for factor in factors]
    assert_close(jax.vmap(lambda c: step(jax.tree_util.Partial(times, c)))(factors), expected)
    rule = jax.tree_util.Partial(times, 0.3)
    inverse = jsketch.inverse_hessian(KEY, PROBLEM, x, sketch, num_workers=5, local_l2=rule)
    assert_close(inverse @ PROBLEM.gradient(x), expected[0])
    assert_close(inverse.local_l2, 0.3 * L2)


@pytest.mark.slow
def test_the_solver_takes_a_rule():
    found = jsketch.solve(KEY, PROBLEM, sketch=sketches.partition(), num_workers=4, local_l2=halved)
    assert reference.relative_error(found.check().x, reference.minimizer("ridge", A, Y, L2)) < TOL


@pytest.mark.slow
@pytest.mark.parametrize("build", [optimizers.newton_sketch, optimizers.direct_newton_sketch])
def test_the_optimizers_take_a_rule_and_report_a_bad_one(build):
    def predict(params, inputs):
        return inputs @ params

    def update(factor):
        rule = jax.tree_util.Partial(lambda c, B, l2: c * telling(B, l2), factor)
        options = {"l2": 0.1, "sketch": sketches.uniform(20), "num_workers": 2, "key": KEY}
        optimizer, params = build(predict, optax.l2_loss, **options, local_l2=rule), jnp.zeros(3)
        return optimizer.update(-A.T @ Y / len(A), optimizer.init(params), params, batch=(A, Y))

    update = jax.jit(update)
    (step, state), (no_step, failed) = update(1.0), update(np.nan)
    assert reference.model("ridge", A, Y, np.asarray(step), 0.1 * len(A))[0] < Y @ Y / 2
    assert state.status == Status.OK and failed.status == Status.NONFINITE_INPUT
    assert not no_step.any()


def estimate(rule):
    options = {"num_workers": 3, "local_l2": rule}
    return jsketch.sketch_and_solve(KEY, PROBLEM, sketches.uniform(SIZE), **options).value.sum()


@pytest.mark.slow
def test_a_bound_parameter_has_a_derivative_and_a_hidden_one_is_refused():
    def bound(factor):
        return estimate(jax.tree_util.Partial(lambda f, c, B, l2: f(c, B, l2), times, factor))

    slope = (estimate(0.51 * L2) - estimate(0.49 * L2)) / 0.02
    assert_close(jax.grad(bound)(0.5), slope, 0.01)
    for transform in jax.grad, jax.jit, lambda f: jax.jit(jax.grad(f)), jax.vmap:
        with pytest.raises(TypeError, match="local_l2 closes over"):
            transform(lambda c: estimate(lambda B, l2: c * l2))(
                jnp.ones(2) if transform is jax.vmap else 0.5
            )


def test_a_rule_that_could_change_unseen_is_refused():
    mutable = dataclasses.make_dataclass("Mutable", ["factor"], namespace={"__call__": halved})
    with pytest.raises(TypeError, match="Mutable is neither"):
        estimate(mutable(0.5))


def test_a_bad_result_is_refused():
    for factor, cause in (-1.0, "local_l2.* must not be negative"), (np.nan, "as local_l2"):
        with pytest.raises(ValueError, match=cause):
            estimate(jax.tree_util.Partial(times, factor))
    for rule in (lambda B, l2: B[0]), (lambda B, l2: None):
        with pytest.raises(TypeError, match="must return one real number"):
            estimate(rule)
