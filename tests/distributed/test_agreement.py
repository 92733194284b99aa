"""Devices that hold the same rows but round differently, as GPUs can, stay in step.

Each device's model is off in its last digits. Were they to part ways before a collective, XLA would
end the process after 40 s.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jsketch
from jsketch import optimizers, problems, sketches
from tests.distributed.lowered import T4_BYTES, pretend_gpu
from tests.distributed.support import KEY, L2, automatic, data, logistic_minimizer
from tests.reference import relative_error

FEATURES, LABELS, _ = data(400, 30)
EXACT = logistic_minimizer(FEATURES, LABELS)
pytestmark = pytest.mark.slow


def rounded_apart(margins, error):
    is_on_mesh = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return margins * (1 + error * jax.lax.axis_index("rows")) if is_on_mesh else margins


def logistic_loss(z, y):
    return optax.sigmoid_binary_cross_entropy(rounded_apart(z, 1e-4), y)


@pytest.mark.parametrize(
    "options",
    [
        {"sketch": sketches.uniform(120)},
        {"sketch": sketches.uniform(120), "method": "newton_sketch"},
        {"sketch": sketches.partition()},
    ],
    ids=["accelerated", "newton_sketch", "partition"],
)
@pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")
def test_a_fit_ends_on_every_device_at_once(options, monkeypatch):
    pretend_gpu(monkeypatch, T4_BYTES)
    problem = problems.glm(logistic_loss, FEATURES, LABELS, l2=L2)
    # The devices' minimisers are further apart than `tol`, so each has a verdict of its own.
    found = jsketch.solve(KEY, problem, num_workers=4, mesh=automatic(4), tol=1e-5, **options)
    assert relative_error(found.x, EXACT) < 1e-3


@pytest.mark.parametrize(
    "build",
    [
        optimizers.newton_sketch,
        partial(
            optimizers.direct_newton_sketch, sketch=sketches.uniform(120), num_workers=4, key=KEY
        ),
    ],
    ids=["usual", "direct"],
)
def test_training_keeps_one_set_of_parameters(build):
    loss, l2 = optax.sigmoid_binary_cross_entropy, L2 / len(LABELS)
    optimizer = build(
        lambda w, inputs: rounded_apart(inputs @ w, 2e-7), loss, l2=l2, mesh=automatic(4)
    )

    @jax.jit
    def train(w, state):
        grads = jax.grad(lambda w: loss(FEATURES @ w, LABELS).mean() + l2 / 2 * w @ w)(w)
        step, state = optimizer.update(grads, state, w, batch=(FEATURES, LABELS))
        return w + step, state

    w = jnp.zeros(30)
    state = optimizer.init(w)
    for _ in range(40):
        w, state = jax.block_until_ready(train(w, state))
    first, *others = (np.asarray(shard.data) for shard in w.addressable_shards)
    assert len(others) == 3 and all(np.array_equal(first, other) for other in others)
    assert relative_error(first, EXACT) < 1e-3
