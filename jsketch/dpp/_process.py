"""What a DPP sampler gives once it is prepared for a matrix."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jsketch._spectrum import Leverage


class Draws(NamedTuple):
    """A batch of samples.

    Attributes:
        items: [batch, width] global row numbers padded with −1, or [batch, width, n] rows of a
            projection padded with zeros.
        sizes: The true sizes. One above the width is an overflow.
    """

    items: Array
    sizes: Array
    status: Array


class Process(NamedTuple):
    """A prepared sampler.

    Attributes:
        leverage: The scores and d_λ that preparation found on the way, exact or estimated.
        draw: From a batch of keys to as many samples, in one crossing to the host. Its second
            argument is the next batch, or else the same one, for the host to start on.
        draw_bytes: The memory for one sample while it is drawn.
        draws_per_crossing: How many samples keep the host's cores busy.
    """

    leverage: Leverage
    draw: Callable[[Array, Array], Draws]
    draw_bytes: int
    draws_per_crossing: int = 1
