"""The objective near the current parameters, as a training step needs it."""

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import fingerprint
from jsketch.optimizers import _gauss_newton, _gradient
from jsketch.optimizers._magnitudes import Magnitudes
from jsketch.optimizers._objective import BatchObjective


class Batch:
    """mean(loss) + (l2/2)‖x‖² on one batch, near `x`. One forward pass serves all its products.

    Attributes:
        gradient: As measured here, and zero where a parameter is not `free` to move.
        magnitude: The `value`, with each example's loss made positive.
        slopes: The mean loss's gradient in the model's outputs.
        noise: The rounding error of a `change`.
        gradient_noise: From tr G and ‖x‖², how long a gradient may be by rounding alone.
        rows: Their Gram matrix is roughly G, the loss's Gauss-Newton matrix.
        effective_size: How many examples G rests on, and at least one.
        fingerprint: The same for the same examples.
    """

    def __init__(self, objective: BatchObjective, given: Array, stores_rows: bool) -> None:
        self._objective, self.x, self.l2 = objective, objective.x, objective.l2
        outputs, self._jvp = jax.linearize(objective.outputs, self.x)
        self._vjp = jax.linear_transpose(self._jvp, self.x)
        self._losses = objective.losses(outputs)
        self.slopes, self._hessian_times = jax.linearize(objective.slopes, outputs)
        self.gradient, self.free = objective.on_free(self._vjp(self.slopes)[0], given)
        rows = _gauss_newton.rough_curvature_rows(objective, self._hessian_times)
        self.rows = _gauss_newton.stored(rows) if stores_rows else rows
        self._diagonals = rows.scale.reshape(outputs.shape) ** 2
        self.sizes = sizes = Magnitudes.of(
            objective, outputs, self._losses, self.slopes, rows.scale
        )
        penalty = self.l2 / 2 * sizes.square
        self.value, self.magnitude = sizes.loss + penalty, sizes.absolute_loss + penalty
        self.noise, self.gradient_noise = sizes.noise, sizes.gradient_noise
        # Kish's effective sample size: examples that are classified with confidence hardly count.
        shares = ops.divide(self._diagonals.sum(axis=1), sizes.curvature)
        self.effective_size = jnp.maximum(ops.divide(1, ops.rough_dot(shares, shares)), 1)
        self.fingerprint = fingerprint(objective.batch)

    def product(self, direction: Array) -> tuple[Array, Array]:
        """G direction, and how the model's outputs move along the direction."""
        moved = self._jvp(direction)
        # Outputs in which the loss is concave count as having no curvature.
        is_convex = self._diagonals > 0
        hessian_product = jnp.where(
            is_convex, self._hessian_times(jnp.where(is_convex, moved, 0)), 0
        )
        return self._vjp(hessian_product)[0], moved

    def mended(self, given: Array, noise: Array, units: Array) -> Array:
        """The caller's gradient, or `gradient` if it differs by clipping, or by under `noise`."""
        return _gradient.mended(self._objective, given, self.gradient, noise, units)

    def change(self, step: Array) -> Array:
        losses = self._objective.losses(self._objective.outputs(self.x + step))
        penalty = self.l2 * ops.rough_dot(step, self.x + step / 2)
        return ops.rough_sums(losses - self._losses)[0] + penalty
