"""Which sketch the Gauss-Newton rows get."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jsketch._linalg import PerRow
from jsketch._runtime import device
from jsketch.optimizers._objective import BatchObjective
from jsketch.sketches import BuiltIn, ByCurvature, Priority, Uniform

# The Gram matrix of m rows takes m²d operations and a gradient about 6nd, so with m = 3√n a
# sketch costs about two gradients. The smallest costs little beside an update's fixed work, and
# past the largest, its Cholesky factor costs more than it saves.
_ROWS_PER_ROOT, _SMALLEST_SIZE, _LARGEST_SIZE = 3, 128, 2048
# The rows of a layer that is not dense are stored. They get at most this share of the memory.
_MEMORY_SHARE = 1 / 8


def default_sketch(objective: BatchObjective, num_workers: int) -> BuiltIn:
    affordable = _MEMORY_SHARE * device.current().memory / (num_workers * objective.x.nbytes)
    wanted = max(_ROWS_PER_ROOT * math.sqrt(objective.num_examples), _SMALLEST_SIZE)
    size = min(wanted, _LARGEST_SIZE, affordable)
    return Priority(math.ceil(size))


def over_examples(sketch: BuiltIn, objective: BatchObjective) -> BuiltIn:
    """Carries a sampling of examples, or its surrogate, over to their rows."""

    def carry_over(part: Any) -> Any:
        if isinstance(part, Uniform):
            return ByCurvature(part.size)
        if not isinstance(part, PerRow):
            return part
        part.require_length(objective.num_examples)
        return dataclasses.replace(part, values=jnp.repeat(part.values, objective.num_outputs))

    return jax.tree.map(carry_over, sketch, is_leaf=lambda part: isinstance(part, Uniform | PerRow))
