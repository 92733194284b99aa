"""What row sampling means for Gauss-Newton rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jsketch._matrix import PerRow
from jsketch.sketches import ByCurvature, Sketch, Uniform


def over_examples(sketch: Sketch, num_examples: int, num_outputs: int) -> Sketch:
    """Carries a sampling of examples, or its surrogate, over to their rows."""

    def carry_over(part: Any) -> Any:
        if isinstance(part, Uniform):
            return ByCurvature(part.size)
        part.require_length(num_examples)
        return dataclasses.replace(part, values=jnp.repeat(part.values, num_outputs))

    return jax.tree.map(carry_over, sketch, is_leaf=lambda part: isinstance(part, Uniform | PerRow))
