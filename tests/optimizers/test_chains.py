"""What other transformations do to the gradient and the update: clipping, rounding, freezing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jsketch import Status
from tests.optimizers import support
from tests.optimizers.support import GIVEN, Task, train

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(1024, 8)) @ (np.eye(8) + 0.5)
TARGETS = INPUTS @ np.arange(8) + RNG.normal(size=1024)
TASK = Task(
    lambda params, inputs: inputs[:, :4] @ params["head"] + inputs[:, 4:] @ params["body"],
    optax.l2_loss,
    {"head": jnp.zeros(4), "body": jnp.ones(4)},
    (jnp.array(INPUTS), jnp.array(TARGETS)),
)
MASK = {"head": False, "body": True}
FREEZE = optax.freeze(MASK)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param(lambda task: [FREEZE, task.newton_sketch()], id="before"),
        *(
            pytest.param(parts, id=name, marks=pytest.mark.slow)
            for name, parts in {
                "after": lambda task: [task.newton_sketch(), FREEZE],
                "after a rate": lambda task: [task.scaled(0.5), FREEZE],
                "direct": lambda task: [FREEZE, task.direct(**GIVEN)],
                "entries": lambda task: [
                    optax.stateless(lambda g, _: g | {"body": g["body"].at[:3].set(0)}),
                    task.newton_sketch(),
                ],
            }.items()
        ),
    ],
)
def test_frozen_parameters_stay_and_the_others_reach_their_best(parts):
    task = TASK._replace(l2=0.1)
    run = train(task, optax.chain(*parts(task)), 60)
    found = np.concatenate([run.params["head"], run.params["body"]])
    free = found != 1
    assert not free[4:7].any() and run.statuses[-1] == 0
    hessian = INPUTS[:, free].T @ INPUTS[:, free] / 1024 + 0.1 * np.eye(free.sum())
    rhs = INPUTS[:, free].T @ (TARGETS - INPUTS[:, ~free].sum(axis=1)) / 1024
    np.testing.assert_allclose(found[free], np.linalg.solve(hessian, rhs), atol=2e-3)


@pytest.mark.slow
def test_a_networks_head_is_tuned_on_minibatches_and_the_rest_trains_once_set_free():
    task = support.digits(32, l2=0.0)

    def freeze_for_a_while(updates, count, params=None):
        return [optax.tree.scale(count >= 300, updates[0]), updates[1]], count + 1

    thaw = optax.GradientTransformation(lambda _: jnp.int32(0), freeze_for_a_while)
    run = train(task, optax.chain(task.newton_sketch(), thaw), 600, 128)
    features = jnp.tanh(task.data[0] @ task.params[0][0])
    head = task._replace(params=task.params[1:], data=(features, task.data[1]))
    alone = train(head, head.newton_sketch(), 300, 128).values[-1]
    assert run.values[299] == pytest.approx(alone, rel=0.1)
    assert run.values[-1] < alone / 2 and not run.statuses.any()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.masked(inner, MASK),
        lambda inner: optax.partition({False: inner, True: optax.set_to_zero()}, MASK),
    ],
    ids=["masked", "partition"],
)
def test_wrappers_that_hide_parameters_say_what_to_write(wrap):
    with pytest.raises(TypeError, match=r"optax\.chain\(optax\.freeze\(mask\), optimizer\)"):
        train(TASK, wrap(TASK.newton_sketch()), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "clip",
    [optax.clip_by_global_norm(1.0), optax.clip_by_block_rms(0.1), optax.clip(0.1)],
    ids=["norm", "arrays", "entries"],
)
def test_clipping_first_does_not_slow_training_on_minibatches(clip):
    run = train(TASK, optax.chain(clip, TASK.newton_sketch()), 500, 64)
    least = np.linalg.lstsq(INPUTS, TARGETS)[1][0] / 2048
    assert not run.statuses.any() and run.values[-1] < 1.02 * least


@pytest.mark.slow
def test_a_parameter_that_starts_on_a_bound_can_leave_it():
    task = TASK._replace(
        predict=lambda p, inputs: inputs[:, :7] @ p["most"] + inputs[:, 7] * p["last"],
        params={"most": jnp.full(7, 30.0), "last": jnp.zeros(())},
    )
    run = train(task, optax.chain(task.newton_sketch(), optax.keep_params_nonnegative()), 40)
    assert run.params["last"] == pytest.approx(np.linalg.lstsq(INPUTS, TARGETS)[0][7], abs=0.02)


@pytest.mark.slow
def test_weight_decay_as_small_as_rounding_is_not_undone():
    run = train(TASK, optax.chain(optax.add_decayed_weights(0.02), TASK.newton_sketch()), 40)
    found = np.concatenate([run.params["head"], run.params["body"]])
    decayed, plain = (
        np.linalg.solve(INPUTS.T @ INPUTS / 1024 + l2 * np.eye(8), INPUTS.T @ TARGETS / 1024)
        for l2 in (0.02, 0)
    )
    # The search knows no penalty, so it stops short of that minimiser. Rounding would leave 1e-5.
    assert np.linalg.norm(found - plain) > np.linalg.norm(decayed - plain) / 10


@pytest.mark.slow
def test_a_gradient_of_more_examples_than_the_batch_is_followed():
    """As `MultiSteps` gives. With the batch's own gradient, noise would keep it far off."""
    run = train(
        TASK, TASK.newton_sketch(), 300, 64, lambda p, _: jax.grad(TASK.objective)(p, TASK.data)
    )
    found = np.concatenate([run.params["head"], run.params["body"]])
    np.testing.assert_allclose(found, np.linalg.lstsq(INPUTS, TARGETS)[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "optimizer", "steps"),
    [(10, Task.newton_sketch, 150), (7, lambda task: task.direct(**GIVEN), 80)],
    ids=["TF32", "bfloat16, direct"],
)
def test_a_rounded_gradient_ends_as_low_as_an_exact_one(bits, optimizer, steps):
    @jax.custom_vjp
    def product(left, right):
        """As on an accelerator by default, in both passes."""
        return jax.lax.reduce_precision(left, 8, bits) @ jax.lax.reduce_precision(right, 8, bits)

    product.defvjp(
        lambda left, right: (product(left, right), (left, right)),
        lambda pair, out: (product(out, pair[1].T), product(pair[0].T, out)),
    )

    def rounded(layers, inputs):
        for weights, bias in layers[:-1]:
            inputs = jnp.tanh(product(inputs, weights) + bias)
        return product(inputs, layers[-1][0]) + layers[-1][1]

    task = support.curve()
    gradient = jax.grad(task._replace(predict=rounded).objective)
    run, exact = (train(task, optimizer(task), steps, gradient=g) for g in (gradient, None))
    assert Status.LINE_SEARCH_FAILED not in run.statuses
    assert run.values[-1] < 5 * exact.values[-1]
