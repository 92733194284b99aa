"""What optax expects of a transformation, for the direct update.

Tests outside `jit` share one compiled update for each optimizer, so they keep to one problem.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jsketch import Status, optimizers, sketches

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(300, 40)) * 0.75 ** np.arange(40)
BATCH = INPUTS, (INPUTS[:, 0] + RNG.normal(size=300) > 0).astype(float)
PARAMS = {"weights": jnp.zeros(40), "bias": jnp.zeros(())}
L2 = 1e-2
loss = optax.sigmoid_binary_cross_entropy


def predict(params, inputs):
    return inputs @ params["weights"] + params["bias"]


@jax.jit
def objective(params, l2=L2):
    penalty = l2 / 2 * optax.tree.norm(params, squared=True)
    return loss(predict(params, BATCH[0]), BATCH[1]).mean() + penalty


gradient = jax.jit(jax.grad(objective))


@pytest.fixture(params=[optimizers.direct_newton_sketch, optimizers.scale_by_direct_newton_sketch])
def factory(request):
    return request.param


def build(factory, **changes):
    settings = {"l2": L2, "sketch": sketches.uniform(24), "num_workers": 4}
    return factory(predict, loss, **(settings | {"key": jax.random.key(0)} | changes))


def descend(factory, params, updates):
    sign = 1 if factory is optimizers.direct_newton_sketch else -1
    return optax.tree.add_scale(params, sign, updates)


def update(optimizer, state=None, l2=L2, **keywords):
    state = optimizer.init(PARAMS) if state is None else state
    return optimizer.update(gradient(PARAMS, l2), state, PARAMS, **({"batch": BATCH} | keywords))


def test_it_converges_with_a_stable_state(factory):
    optimizer = build(factory)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    params, state = PARAMS, optimizer.init(PARAMS)
    types = jax.tree.map(jax.typeof, state)
    for _ in range(15):
        updates, state = optimizer.update(gradient(params), state, params, batch=BATCH)
        params = descend(factory, params, updates)
        assert jax.tree.map(jax.typeof, state) == types
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, PARAMS)
    assert state.check().count == 15
    assert optax.tree.norm(gradient(params)) < 1e-5 * optax.tree.norm(gradient(PARAMS))


def test_unknown_keywords_are_ignored(factory):
    optimizer = build(factory)
    extras = {"value": 1.0, "value_fn": objective, "unheard_of": "text"}
    chex.assert_trees_all_equal(update(optimizer), update(optimizer, **extras))


def test_both_kinds_of_key_agree(factory):
    legacy = build(factory, key=jax.random.PRNGKey(0))
    chex.assert_trees_all_equal(update(build(factory)), update(legacy))


def test_each_key_and_each_update_has_fresh_sketches(factory):
    optimizer = build(factory)
    first, state = update(optimizer)
    later, _ = update(optimizer, optimizer.init(PARAMS)._replace(count=state.count))
    other, _ = update(build(factory, key=jax.random.key(1)))
    assert not np.allclose(first["weights"], later["weights"])
    assert not np.allclose(first["weights"], other["weights"])


def test_a_saved_state_resumes_exactly(factory, tmp_path):
    optimizer = build(factory)
    _, state = update(optimizer)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    fresh = build(factory, key=jax.random.key(99))
    with np.load(tmp_path / "state.npz") as saved:
        leaves = map(jnp.asarray, saved.values())
        restored = jax.tree.unflatten(jax.tree.structure(fresh.init(PARAMS)), leaves)
    chex.assert_trees_all_equal(update(optimizer, state), update(fresh, restored))


def test_an_injected_l2_can_be_changed(factory):
    optimizer = build(optax.inject_hyperparams(factory, static_args=("predict", "loss")))
    state = optimizer.init(PARAMS)
    state.hyperparams["l2"] = jnp.float32(0.5)
    chex.assert_trees_all_equal(update(optimizer, state)[0], update(build(factory, l2=0.5))[0])


@pytest.mark.slow
def test_wrappers_under_jit_and_scan_match_the_same_steps_by_hand(factory):
    """One program holds them all: each wrapper alone would compile the update again."""
    l2_schedule = optax.linear_schedule(0.1, L2, 2)
    rate = optax.linear_schedule(1.0, 0.5, 2)
    clip = optax.clip_by_global_norm(0.05)
    injected = optax.inject_hyperparams(factory, static_args=("predict", "loss"))
    chain = optax.chain(clip, build(injected, l2=l2_schedule), optax.scale_by_schedule(rate))
    accumulating = optax.MultiSteps(chain, 2)
    keeps_keywords = optax.GradientTransformationExtraArgs(accumulating.init, accumulating.update)
    optimizer = optax.apply_if_finite(keeps_keywords, max_consecutive_errors=5)

    def step(carry, factor):
        params, state = carry
        grads = optax.tree.scale(factor, gradient(params))
        updates, state = optimizer.update(grads, state, params, batch=BATCH)
        return (descend(factory, params, updates), state), None

    factors = jnp.array([0.5, 1.5, jnp.nan, 1.5, 0.5])
    run = jax.jit(lambda *carry: jax.lax.scan(step, carry, factors)[0])
    params, state = run(PARAMS, optimizer.init(PARAMS))

    expected, inner = PARAMS, build(factory).init(PARAMS)
    for count in range(2):
        grads, _ = clip.update(gradient(expected), ())
        by_hand = build(factory, l2=float(l2_schedule(count)))
        updates, inner = by_hand.update(grads, inner, expected, batch=BATCH)
        expected = descend(factory, expected, optax.tree.scale(rate(count), updates))
    chex.assert_trees_all_close(params, expected, atol=1e-6)
    assert objective(params) < objective(PARAMS)
    assert state.total_notfinite == 1
    assert optax.tree.get(state, "status") == Status.OK


@pytest.mark.parametrize("l2", [1e-9, 0.0])
def test_a_sketch_that_is_too_small_says_so_and_still_descends(factory, l2):
    inputs = np.random.default_rng(1).normal(size=INPUTS.shape)
    value = jax.value_and_grad(lambda params: loss(predict(params, inputs), BATCH[1]).mean())
    before, grads = value(PARAMS)
    for seed in range(20):
        optimizer = build(factory, l2=l2, key=jax.random.key(seed))
        state = optimizer.init(PARAMS)
        updates, state = optimizer.update(grads, state, PARAMS, batch=(inputs, BATCH[1]))
        assert state.status == Status.SKETCH_TOO_SMALL and not state.ok
        assert value(descend(factory, PARAMS, updates))[0] < before
    with pytest.raises(RuntimeError, match="larger sketch"):
        state.check()


def test_a_singular_hessian_says_so_and_still_descends(factory):
    inputs = np.tile(INPUTS[:, :2], 20)
    value = jax.value_and_grad(lambda params: loss(predict(params, inputs), BATCH[1]).mean())
    before, grads = value(PARAMS)
    optimizer = build(factory, l2=0.0)
    updates, state = optimizer.update(
        grads, optimizer.init(PARAMS), PARAMS, batch=(inputs, BATCH[1])
    )
    assert state.status == Status.SINGULAR_SKETCH and state.damping > 0
    assert value(descend(factory, PARAMS, updates))[0] < before - 0.05


def test_a_nonfinite_batch_gives_no_step_and_the_next_recovers(factory):
    optimizer, spoiled = build(factory), INPUTS.copy()
    spoiled[7, 3] = np.nan
    updates, state = update(optimizer, batch=(spoiled, BATCH[1]))
    assert state.status == Status.NONFINITE_INPUT and optax.tree.norm(updates) == 0
    chex.assert_tree_all_finite(state)
    updates, state = update(optimizer, state)
    assert state.ok and objective(descend(factory, PARAMS, updates)) < objective(PARAMS)


def test_a_gradient_that_points_uphill_is_not_followed():
    optimizer = build(optimizers.direct_newton_sketch)
    wrong = optax.tree.scale(-1, gradient(PARAMS))
    updates, state = optimizer.update(wrong, optimizer.init(PARAMS), PARAMS, batch=BATCH)
    assert state.status == Status.LINE_SEARCH_FAILED and optax.tree.norm(updates) == 0


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"l2": -1.0}, ValueError, "l2 must not be negative"),
        ({"l2": np.nan}, ValueError, "l2 must be finite"),
        ({"sketch": 100}, TypeError, "sketch must come from"),
        ({"num_workers": 0}, ValueError, "num_workers must be at least 1"),
        ({"key": 0}, TypeError, "key must be one JAX random key"),
    ],
)
def test_bad_settings_are_refused_at_once(factory, changes, error, message):
    with pytest.raises(error, match=message):
        build(factory, **changes)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"batch": None}, TypeError, r"batch=\(inputs, targets\)"),
        ({"params": None}, ValueError, "update needs params"),
        ({"params": PARAMS | {"bias": jnp.int32(0)}}, TypeError, r"params\['bias'\] is int32"),
        ({"updates": {"weights": PARAMS["weights"]}}, ValueError, "shapes of params"),
        ({"batch": (INPUTS[:0], BATCH[1][:0])}, ValueError, "non-empty first axis"),
        ({"batch": (INPUTS, BATCH[1][:, None])}, ValueError, "do not broadcast"),
        ({"loss": lambda *pair: loss(*pair).mean()}, ValueError, "Leave out the mean"),
        ({"predict": lambda *pair: predict(*pair).sum()}, ValueError, "one row for each"),
        ({"predict": lambda params, _: predict(params, INPUTS)}, ValueError, "part of the batch"),
        ({"sketch": sketches.row_sampling(24, np.ones(5))}, ValueError, "the 300 rows"),
    ],
)
def test_bad_arguments_name_their_cause(factory, changes, error, message):
    given = {"predict": predict, "loss": loss, "sketch": sketches.uniform(24)}
    given |= {"updates": PARAMS, "params": PARAMS, "batch": BATCH} | changes
    model = {name: given.pop(name) for name in ("predict", "loss", "sketch")}
    optimizer = factory(**model, l2=L2, num_workers=4, key=jax.random.key(0))
    with pytest.raises(error, match=message):
        optimizer.update(state=optimizer.init(PARAMS), **given)
