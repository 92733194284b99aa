"""Finds the arrays of parameters that `optax.freeze` holds still, before or after the optimizer.

A Newton step for the others has to know: the best step for all is no good once a part is dropped.
"""

import copy

import jax.numpy as jnp
from jax import Array

from jsketch.optimizers._objective import BatchObjective


def without_frozen(objective: BatchObjective, gradient: Array) -> BatchObjective:
    """In which the arrays whose gradient is all zeros are constants."""
    objective = copy.copy(objective)
    objective.trains = _any_in_array(objective, gradient != 0)
    return objective


def probe(
    objective: BatchObjective, gradient: Array, origin: Array, step: Array
) -> tuple[Array, Array]:
    """Where the optimizer's updates get dropped, and the step to go on sending there.

    Such an array is still at the `origin`, although it was sent a `step` and others have moved. The
    step leads downhill, and is just long enough to show if the array is set free or leaves a bound.
    """
    x = objective.x
    visible = objective.epsilon**0.5 * jnp.abs(x)
    was_sent = _any_in_array(objective, 2 * jnp.abs(step) > visible)
    has_moved = _any_in_array(objective, x != origin)
    is_dropped = was_sent & ~has_moved & has_moved.any()
    return is_dropped, -jnp.sign(gradient) * (visible + objective.epsilon**2)


def _any_in_array(objective: BatchObjective, flags: Array) -> Array:
    return jnp.concatenate([jnp.full(part.size, part.any()) for part in objective.arrays(flags)])
