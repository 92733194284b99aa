"""Independent draws of rows, and Poisson counts of them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._linalg.matrices.rows import Rows
from jsketch._runtime import control, device, pytree

OVERFLOW_PROBABILITY = 1e-13
# Room for the rounding of a sum of weights, so that tickets never outnumber the bits drawn.
_TICKET_MARGIN = 1e-3


def preparation_key(key: Array) -> Array:
    """The key for work that all workers share; no worker's number is this large."""
    return jax.random.fold_in(as_threefry(key), jnp.uint32(2**32 - 1))


def worker_keys(key: Array, numbers: Array) -> Array:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(as_threefry(key), numbers.ravel())
    return keys.reshape(numbers.shape)


def as_threefry(key: Array) -> Array:
    """The key, or a usual one that it draws. Under `vmap`, other kinds depend on the batch."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


@pytree
class RowDistribution:
    """Each row holds a whole number of tickets, and a draw picks one ticket.

    A floating-point cumulative sum would misplace small probabilities, in float32 badly. With
    tickets, `probabilities` is what the draws really follow, on any number of shards.
    """

    probabilities: Array
    first_ticket: Array
    last_tickets: Array
    num_tickets: Array

    @classmethod
    def proportional_to(cls, rows: Rows, weights: Array) -> "RowDistribution":
        """Follows `weights`, or is uniform if they are all zero."""
        weights = jnp.where(rows.present & jnp.isfinite(weights) & (weights > 0), weights, 0)
        largest = rows.largest(weights.max())
        weights = jnp.where(largest > 0, ops.divide(weights, largest), rows.present)
        integer = jax.dtypes.canonicalize_dtype(np.uint64)
        available = (1 - _TICKET_MARGIN) * 2.0 ** (8 * integer.itemsize - 1) - rows.num_rows
        tickets = jnp.ceil(weights * ops.divide(available, rows.total(weights.sum())))
        running = ops.running_sum(tickets.astype(integer))
        first, total = jnp.zeros((), integer), running[-1]
        if rows.split:
            totals = lax.all_gather(total, rows.split.axes)
            first = (jnp.cumsum(totals) - totals)[lax.axis_index(rows.split.axes)]
            total = totals.sum()
        return cls(ops.divide(tickets, total.astype(rows.dtype)), first, first + running, total)

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        """Local row indices, and whether each draw fell on this shard."""

        def redraw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, tickets, _ = carry
            fresh = jax.random.bits(jax.random.fold_in(key, attempt), (count,), tickets.dtype) >> 1
            tickets = jnp.where(tickets < self.num_tickets, tickets, fresh)
            is_short = jnp.any(tickets >= self.num_tickets) & (self.num_tickets > 0)
            return attempt + 1, tickets, control.in_any_lane(is_short)

        start = jnp.int32(0), jnp.full(count, self.num_tickets), jnp.array(True)
        _, tickets, _ = control.while_loop(lambda carry: carry[2], redraw, start)
        method = "scan" if device.is_cpu() else "scan_unrolled"
        indices = jnp.searchsorted(self.last_tickets, tickets, "right", method=method)
        is_local = (self.first_ticket <= tickets) & (tickets < self.last_tickets[-1])
        return jnp.where(is_local, indices, 0), is_local


def capacity(mean: float) -> int:
    """A count exceeded with probability below `OVERFLOW_PROBABILITY`.

    This is Chernoff's bound for a Poisson variable. It also holds for a Poisson variable plus
    a DPP's size, a sum of independent Bernoulli variables, with this total mean.
    """
    count = math.ceil(mean + 7 * math.sqrt(mean))
    while count - mean + count * math.log(mean / count) > math.log(OVERFLOW_PROBABILITY):
        count += 1
    return count


def poisson_count(key: Array, mean: Array, limit: int) -> Array:
    """A Poisson count, or `limit + 1` for any count above `limit`.

    Counting arrivals is exact at any mean, which `jax.random.poisson` in float32 is not.
    """
    arrivals = jnp.cumsum(jax.random.exponential(key, (limit + 1,), mean.dtype))
    return jnp.sum(arrivals < mean, dtype=jnp.int32)
