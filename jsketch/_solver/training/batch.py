"""What a training step needs to know of the objective."""

from typing import Protocol

from jax import Array

from jsketch._matrix import Rows


class Batch(Protocol):
    """mean(loss) + (l2/2)‖x‖² on one batch, near `x`. G is the loss's Gauss-Newton matrix.

    Attributes:
        length: Of `x`.
        magnitude: The `value`, with each example's loss made positive.
        slopes: The mean loss's gradient in the model's outputs.
        noise: The rounding error of a `change`.
        rows: Their Gram matrix is roughly G.
        effective_size: How many examples G rests on, and at least one.
        fingerprint: The same for the same examples.
    """

    x: Array
    length: Array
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

    def change(self, step: Array) -> Array: ...

    def gradient_noise(self, trace: Array) -> Array:
        """How long the caller's gradient may be by rounding alone, given the trace of G."""
        ...
