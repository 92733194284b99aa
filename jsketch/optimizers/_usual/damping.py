"""How much a step is damped, on the whole data and on minibatches."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch.optimizers._usual import tuning
from jsketch.optimizers._usual.batch import Batch
from jsketch.optimizers._usual.search import Found, Proposal
from jsketch.optimizers._usual.workers import Passing


class Levels(NamedTuple):
    """What one step suggests for the next.

    Attributes:
        bearable_l2: The λ at which d_λ suits the sketch and the batch; zero if unknown.
        marquardt: The damping, if the batch is the same again.
    """

    bearable_l2: Array
    marquardt: Array

    @classmethod
    def initial(cls, x: Array) -> Self:
        return cls(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))


def target_dimension(batch: Batch, size: int, is_full: Array) -> Array:
    by_batch = jnp.where(is_full, jnp.inf, tuning.DIMENSION_PER_EXAMPLE * batch.effective_size)
    return jnp.minimum(by_batch, tuning.DIMENSION_PER_ROW * size)


def first_l2(trace: Array, target: Array, gradient_length: Array, length: Array) -> Array:
    """d_λ is at most the trace over λ. `length` is that of the parameters."""
    return jnp.maximum(trace / target, gradient_length / (1 + length) / tuning.FIRST_REACH)


def polyak_excess(batch: Batch, workers: Passing, gradient: Array, damping: Array) -> Array:
    """By what factor the damping is too small, or 1.

    A classifier that is confidently wrong has a gradient but no curvature, so only damping limits
    its step. As in Polyak's step size, that part may not promise more than the loss there is.
    """
    step = workers.apply(gradient) / workers.units
    promised = damping * ops.rough_dot(step, step)
    return jnp.maximum(ops.divide(promised, tuning.FLAT_GAIN * batch.magnitude), 1)


def after_search(
    damping: Array, proposal: Proposal, found: Found, first_size: Array, noise: Array, trace: Array
) -> Array:
    """Levenberg-Marquardt: Nielsen's rule after a whole step, and more after a shortened one.

    `trace` is that of the Gauss-Newton matrix.
    """
    predicted = (damping * proposal.square - proposal.promised) / 2
    agreement = jnp.where(predicted > noise, -found.change / predicted, 1)
    after_whole = jnp.maximum(1 - (2 * agreement - 1) ** 3, 1 / tuning.DAMPING_FALL) * damping
    curvature = ops.divide(-proposal.promised, proposal.square)
    # With so much more curvature, the step would have had about the length that was taken.
    lacking = curvature * ops.divide(first_size - found.size, found.size)
    after_short = jnp.maximum(tuning.DAMPING_RISE * damping, damping + lacking)
    # Past the trace the step is along the gradient, and more damping would not turn it.
    after_none = jnp.maximum(jnp.minimum(tuning.DAMPING_FALL * damping + curvature, trace), damping)
    after_some = jnp.where(found.size >= first_size, after_whole, after_short)
    return jnp.where(found.size > 0, after_some, after_none)


def adjustment(workers: Passing, target: Array, rate: Array, urgent: Array) -> Array:
    """The factor on λ that moves d_λ towards its target, at the `urgent` rate if far above it.

    Moving with every batch's noise would drain the momentum.
    """
    ratio = jnp.where(workers.trace > 0, workers.effective_dimension / target, 1)
    ratio = jnp.clip(ratio, 1 / tuning.LARGEST_ADJUSTMENT, tuning.LARGEST_ADJUSTMENT)
    return ratio**rate * jnp.maximum(ratio / tuning.TOLERATED_RATIO, 1) ** (urgent - rate)
