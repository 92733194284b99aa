"""What a training step needs to know of the objective."""

from typing import Protocol

from jax import Array

from jsketch._matrix import Rows


class Batch(Protocol):
    """mean(loss) + (l2/2)‖x‖² on one batch, near `x`. G is the loss's Gauss-Newton matrix.

    Attributes:
        gradient: As measured here, and zero where a parameter is not `free`.
        free: Which parameters may move.
        magnitude: The `value`, with each example's loss made positive.
        slopes: The mean loss's gradient in the model's outputs.
        noise: The rounding error of a `change`.
        rows: Their Gram matrix is roughly G.
        effective_size: How many examples G rests on, and at least one.
        fingerprint: The same for the same examples.
    """

    x: Array
    gradient: Array
    free: Array
    l2: Array
    value: Array
    magnitude: Array
    slopes: Array
    noise: Array
    rows: Rows
    effective_size: Array
    fingerprint: Array

    def product(self, direction: Array) -> tuple[Array, Array]:
        """G direction, and how the model's outputs move along the direction."""
        ...

    def mended(self, given: Array, noise: Array, units: Array) -> Array:
        """The caller's gradient, or `gradient` if it differs by clipping, or by under `noise`."""
        ...

    def change(self, step: Array) -> Array: ...

    def gradient_noise(self, trace: Array, square: Array) -> Array:
        """How long the caller's gradient may be by rounding alone, given tr G and ‖x‖²."""
        ...
