"""The adaptive update's contract with optax, and its new arguments against dense solutions."""

import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsketch import Status, optimizers, sketches
from tests.precision import TOL, assert_close, both_types, in_float64

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(200, 12)) * 0.6 ** np.arange(12)
BATCH = INPUTS, INPUTS.sum(axis=1) + RNG.normal(size=200)
HESSIAN, START = INPUTS.T @ INPUTS / 200, np.zeros(12)
GIVEN = {"l2": 0.01, "sketch": sketches.uniform(24), "num_workers": 5, "key": jax.random.key(0)}


def predict(weights, inputs):
    return inputs @ weights


def gradient(weights, batch=BATCH, l2=0.0):
    return batch[0].T @ (batch[0] @ weights - batch[1]) / len(batch[1]) + l2 * weights


def newton_sketch(**settings):
    return optimizers.newton_sketch(predict, optax.l2_loss, **settings)


def direct(**settings):
    return optimizers.direct_newton_sketch(predict, optax.l2_loss, **settings)


def scale_by(**settings):
    return optimizers.scale_by_newton_sketch(predict, optax.l2_loss, **settings)


def train(optimizer, steps, carry=None, batch=BATCH, l2=0.0):
    weights, state = carry or (START, optimizer.init(START))
    for _ in range(steps):
        step, state = optimizer.update(gradient(weights, batch, l2), state, weights, batch=batch)
        weights = weights + step
    return weights, state


def test_a_first_batch_with_no_gradient_and_no_curvature_changes_nothing():
    optimizer = newton_sketch()
    weights, state = train(optimizer, 1, batch=(0 * INPUTS, 0 * BATCH[1]))
    assert state.ok and not weights.any()
    after, fresh = train(optimizer, 1, (weights, state))[1], train(optimizer, 1)[1]
    assert after.ok and 0.1 < after.damping / fresh.damping < 10


def test_an_outlier_in_the_first_batch_does_not_hide_divergence_for_good():
    optimizer, clean = newton_sketch(), [(INPUTS[i::2], BATCH[1][i::2]) for i in range(2)]
    carry = train(optimizer, 1, batch=(clean[0][0], np.append(clean[0][1][1:], 300)))
    for step in range(400):
        carry = train(optimizer, 1, carry, clean[step % 2])
    # The objective there is nine times the start's.
    assert train(optimizer, 1, (-2.5 * carry[0], carry[1]), clean[0])[1].status == Status.DIVERGING


@pytest.mark.oldest
@both_types
def test_with_no_settings_it_finds_the_least_squares_solution():
    optimizer = newton_sketch()
    weights, state = train(optimizer, 15)
    assert_close(weights, np.linalg.lstsq(*BATCH)[0], TOL, rtol=1e-6)
    assert isinstance(state, optimizers.NewtonSketchState) and state.check().count == 15
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, optimizer.init(START))


def test_naming_the_defaults_changes_nothing():
    some = {name: GIVEN[name] for name in ("l2", "sketch", "num_workers")}
    named = newton_sketch(**some, key=jax.random.key(0), damping="adaptive")
    chex.assert_trees_all_equal(*(train(o, 2, l2=0.01) for o in (newton_sketch(**some), named)))
    assert type(newton_sketch(**GIVEN).init(START)) is type(named.init(START))


def test_a_pickled_state_resumes_exactly():
    saved = train(newton_sketch(), 2)
    restored = saved[0], pickle.loads(pickle.dumps(jax.device_get(saved[1])))
    chex.assert_trees_all_equal(train(newton_sketch(), 2, restored), train(newton_sketch(), 4))


@pytest.mark.parametrize("spoiled", ["inputs", "targets", "grads", "params"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, in_float64(1e200)])
def test_input_that_is_not_finite_gives_no_step_and_leaves_no_trace(spoiled, value):
    optimizer = newton_sketch()
    weights, before = train(optimizer, 2)
    given = {"inputs": INPUTS, "targets": BATCH[1], "grads": gradient(weights), "params": weights}
    given[spoiled] = np.array(given[spoiled])
    given[spoiled].flat[3] = value
    batch = given["inputs"], given["targets"]
    step, state = optimizer.update(given["grads"], before, given["params"], batch=batch)
    assert state.status == Status.NONFINITE_INPUT and not step.any()
    chex.assert_trees_all_equal(state._replace(count=before.count, status=before.status), before)


@pytest.mark.parametrize("status", list(Status)[1:])
def test_no_remedy_names_an_argument_that_the_optimizers_lack(status):
    state = newton_sketch().init(START)._replace(status=jnp.int32(status))
    with pytest.raises(RuntimeError, match=status.name) as caught:
        state.check()
    if status in (Status.SKETCH_TOO_SMALL, Status.SINGULAR_SKETCH, Status.LINE_SEARCH_FAILED):
        assert not any(name in str(caught.value) for name in ("tol", "x0", "max_steps", "method"))


@pytest.mark.parametrize(
    ("maker", "size", "message"),
    [
        (direct(**GIVEN), 12, "Continue it with direct_newton_sketch"),
        (optax.adam(0.1), 12, "must come from this optimizer's init"),
        (newton_sketch(), 5, "made for 5 parameters"),
    ],
)
def test_another_state_is_refused(maker, size, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(newton_sketch(), 1, (START, maker.init(np.zeros(size))))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"damping": -1.0}, ValueError, "damping must not be negative"),
        ({"damping": "auto"}, ValueError, "adaptive"),
        ({"local_l2": "local"}, ValueError, "local_l2"),
        ({"mesh": 2}, TypeError, "mesh"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, error, message):
    with pytest.raises(error, match=message):
        newton_sketch(**settings)


@pytest.mark.slow
def test_a_fixed_damping_gives_the_damped_newton_step():
    optimizer, grads = scale_by(l2=0.01, damping=0.1), gradient(START)
    step, state = optimizer.update(grads, optimizer.init(START), START, batch=BATCH)
    np.testing.assert_allclose(step, np.linalg.solve(HESSIAN + 0.11 * np.eye(12), grads), atol=1e-4)
    assert state.ok and state.damping == 0.1


@pytest.mark.slow
def test_the_direct_estimate_follows_damping_and_local_l2():
    def estimate(**settings):
        sketch = sketches.surrogate(sketches.leverage(8))
        settings |= GIVEN | {"sketch": sketch, "num_workers": 500}
        optimizer = optimizers.scale_by_direct_newton_sketch(predict, optax.l2_loss, **settings)
        states = (optimizer.init(START)._replace(count=jnp.int32(count)) for count in range(20))
        return np.array([optimizer.update(grads, s, START, batch=BATCH)[0] for s in states])

    def largest_score(steps):
        return np.max(np.abs(steps.mean(0) - exact) / (steps.std(0, ddof=1) / len(steps) ** 0.5))

    grads, damped = gradient(START), HESSIAN + 0.11 * np.eye(12)
    exact, dimension = np.linalg.solve(damped, grads), np.trace(np.linalg.solve(damped, HESSIAN))
    scaled = estimate(damping=0.1)
    assert largest_score(scaled) < 5 < largest_score(estimate(damping=0.1, local_l2="global"))
    assert largest_score(estimate(damping=0.1, local_l2=0.11 * (1 - dimension / 8))) < 5


@pytest.mark.slow
@pytest.mark.parametrize("build", [direct, newton_sketch])
@pytest.mark.parametrize("axes", ["automatic", in_float64("explicit")])
@pytest.mark.longest
def test_a_mesh_changes_nothing_but_where_the_workers_run(build, axes):
    devices = jax.devices()[:4]
    mesh = Mesh(devices, "w") if axes == "automatic" else jax.make_mesh((4,), "w", devices=devices)
    alone, spread = (train(build(**GIVEN, mesh=m), 3, l2=0.01) for m in (None, mesh))
    jax.tree.map(partial(assert_close, within=TOL, rtol=1e-6, atol=1e-9), spread, alone)
    assert len(spread[1].status.sharding.device_set) == 4


@pytest.mark.slow
@pytest.mark.parametrize("is_given", [False, True], ids=["no mesh", "its mesh"])
@pytest.mark.parametrize("axes", ["automatic", "explicit"])
def test_a_sharded_batch_gives_the_same_steps(axes, is_given):
    devices = jax.devices()[:4]
    mesh = Mesh(devices, "w") if axes == "automatic" else jax.make_mesh((4,), "w", devices=devices)
    batch = jax.device_put(BATCH, NamedSharding(mesh, PartitionSpec("w")))
    optimizer = newton_sketch(num_workers=4, mesh=mesh if is_given else None)
    step, _ = optimizer.update(gradient(START), optimizer.init(START), START, batch=batch)
    assert_close(step, train(newton_sketch(num_workers=4), 1)[0], TOL)


@pytest.mark.slow
def test_it_can_be_injected_mapped_and_donated():
    injected = optax.inject_hyperparams(optimizers.newton_sketch, static_args=("predict", "loss"))

    def fit(l2):
        optimizer = injected(predict, optax.l2_loss, l2=l2)
        carry = jnp.zeros(12), optimizer.init(jnp.zeros(12))
        return jax.lax.fori_loop(0, 12, lambda _, c: train(optimizer, 1, c, l2=l2), carry)[0]

    l2s = np.array([0.01, 1.0])
    exact = [np.linalg.solve(HESSIAN + l2 * np.eye(12), -gradient(START)) for l2 in l2s]
    assert_close(jax.jit(jax.vmap(fit))(l2s), exact, TOL)
    optimizer = newton_sketch()
    step = jax.jit(lambda carry: train(optimizer, 1, carry), donate_argnums=0)
    assert step(step((jnp.zeros(12), optimizer.init(START))))[1].ok


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_with_full_precision(platform):
    optimizer = newton_sketch()
    traced = jax.jit(optimizer.update).trace(START, optimizer.init(START), START, batch=BATCH)
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_each_caller_that_loses_the_batch_is_told_why():
    train_state = pytest.importorskip("flax.training.train_state")
    optimizer, params = newton_sketch(), {"weights": jnp.zeros(12)}
    with pytest.raises(TypeError, match=r"TrainState\.apply_gradients") as caught:
        state = train_state.TrainState.create(apply_fn=None, params=params, tx=optimizer)
        state.apply_gradients(grads=params, batch=BATCH)
    assert "MultiSteps" not in str(caught.value)
    with pytest.raises(TypeError, match=r"a dict with the keys \['x', 'y'\]"):
        optimizer.update(params, optimizer.init(params), params, batch={"x": 0, "y": 0})
    chain = optax.chain(optax.identity(), optax.MultiSteps(optimizer, 2))
    with pytest.raises(TypeError, match="MultiSteps that is not outermost"):
        chain.update(params, chain.init(params), params, batch=BATCH)
    with pytest.raises(TypeError, match=r"batch=\(inputs, targets\)\.$"):
        optimizer.update(params, optimizer.init(params), params)
