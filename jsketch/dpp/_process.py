"""What a DPP sampler gives once it is prepared for a matrix."""

import abc
from typing import NamedTuple

from jax import Array

from jsketch._linalg import Leverage, Rows
from jsketch._runtime import pytree, static
from jsketch.dpp import _host


def draws_per_callback() -> int:
    """Enough for the host's cores, and few enough that the device soon has some to work on."""
    return max(32, 2 * _host.num_cores())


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


@pytree
class Process(abc.ABC):
    """A sampler that has been prepared for some rows.

    Attributes:
        leverage: The scores and d_λ that preparation found on the way, exact or estimated.
        width: The room for one sample's items.
        draw_bytes: The memory for one sample while it is drawn.
        draws_per_callback: How many samples keep the host's cores busy.
        spare_draws: How many keys it can be given at little cost, if they are not used.
    """

    leverage: Leverage
    width: int = static()
    draw_bytes: int = static()
    draws_per_callback: int = static(default=1, kw_only=True)
    spare_draws: int = static(default=1, kw_only=True)

    @abc.abstractmethod
    def draw(self, rows: Rows, pair: Array, counts: Array | None = None) -> Draws:
        """From keys [2, batch] to a sample for each of the first row, in one callback to the host.

        The second row is the next batch, or else the same one, for the host to start on.

        Args:
            counts: How many keys of each row are used.
        """
