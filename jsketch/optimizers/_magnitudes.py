"""The sizes of the objective's parts on a batch, and the rounding errors that follow from them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import ops
from jsketch.optimizers._objective import BatchObjective

_ROUNDINGS = 8
# By default a TPU rounds the operands of a float32 product to bfloat16. It has no float64.
# This is five standard deviations of that error, since one direction can carry most of it.
_PRODUCT_ERRORS = {np.dtype(np.float32): 2.0**-7, np.dtype(np.float64): 2.0**-46}


class Magnitudes(NamedTuple):
    """Sums over the batch, taken together since each one alone is several kernels to compile.

    Attributes:
        loss: The mean loss. `absolute_loss` sums its terms without their signs.
        sensitivity: How far it moves at most, for a relative change of one in every output.
        curvature: The trace of its Hessian in the outputs.
        output_square: The mean square of the outputs.
        square: ‖x‖².
    """

    objective: BatchObjective
    loss: Array
    absolute_loss: Array
    sensitivity: Array
    curvature: Array
    output_square: Array
    square: Array

    @classmethod
    def of(
        cls, objective: BatchObjective, outputs: Array, losses: Array, slopes: Array, scale: Array
    ) -> Self:
        """`scale` is that of the Gauss-Newton rows."""
        by_output = jnp.abs(slopes * outputs).ravel(), scale**2, outputs.ravel() ** 2 / outputs.size
        by_loss = ops.rough_sums(losses, jnp.abs(losses))
        square = ops.rough_dot(objective.x, objective.x)
        return cls(objective, *by_loss, *ops.rough_sums(*by_output), square)  # type: ignore[call-arg]

    @property
    def noise(self) -> Array:
        """The rounding error of a change in the mean loss."""
        return _ROUNDINGS * self.objective.epsilon * (self.absolute_loss + self.sensitivity)

    def gradient_noise(self, trace: Array, square: Array) -> Array:
        """That of the caller's gradient, at the least precision that JAX may use.

        Args:
            trace: Of the Gauss-Newton matrix.
            square: ‖x‖², in the same units.
        """
        objective = self.objective
        # A rounded parameter moves every example alike, and the other errors average out.
        by_parameter = trace * square / len(objective.x)
        by_example = self.curvature * self.output_square + 2 * self.absolute_loss
        variance = trace * (by_parameter + by_example / objective.num_examples)
        return max(_PRODUCT_ERRORS[objective.x.dtype], objective.epsilon) * jnp.sqrt(variance)
