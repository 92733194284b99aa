"""What row sampling means for Gauss-Newton rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._core.pytree import pytree, static
from jsketch._core.status import ok
from jsketch._matrix.rows import Rows
from jsketch._matrix.sharding import PerRow
from jsketch._spectrum.leverage import Leverage
from jsketch.sketches import Sketch
from jsketch.sketches._row_sampling import RowSampling, Uniform


@pytree
class ByCurvature(RowSampling):
    """Treats the Jacobian's rows alike, and weighs each by the loss's curvature alone.

    That is known without computing any row. Equal chances would spend most of a sketch on
    examples that are already classified with confidence, whose curvature is nearly zero.
    """

    size: int = static()

    def _importance(self, rows: Rows, found: Leverage | None) -> tuple[Array, Array]:
        return rows.scale**2, ok()


def over_examples(sketch: Sketch, num_examples: int, num_outputs: int) -> Sketch:
    """Carries a sampling of examples, or its surrogate, over to their rows."""

    def carry_over(part: Any) -> Any:
        if isinstance(part, Uniform):
            return ByCurvature(part.size)
        part.require_length(num_examples)
        return dataclasses.replace(part, values=jnp.repeat(part.values, num_outputs))

    return jax.tree.map(carry_over, sketch, is_leaf=lambda part: isinstance(part, Uniform | PerRow))
