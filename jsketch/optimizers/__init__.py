"""The averaged Newton sketch as optax transformations, for any model and parameter pytree."""

from jsketch.optimizers._state import NewtonSketchState
from jsketch.optimizers._transformations import (
    direct_newton_sketch,
    newton_sketch,
    scale_by_direct_newton_sketch,
    scale_by_newton_sketch,
)

__all__ = [
    "NewtonSketchState",
    "direct_newton_sketch",
    "newton_sketch",
    "scale_by_direct_newton_sketch",
    "scale_by_newton_sketch",
]
