"""The line search of a training step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._runtime import control
from jsketch._solver import tuning as solver_tuning
from jsketch.optimizers._usual import tuning
from jsketch.optimizers._usual.batch import Batch


class Proposal(NamedTuple):
    """A step, and what is known along it.

    Attributes:
        square: Of its length, in the parameters' units.
        promised: The damped model's slope, which is negative. Its curvature is the same, negated.
        tilt: What the search adds to the batch's own slope. With momentum, a step need not lead
            downhill on this batch, and only the batch's curvature can speak against it.
        slope: With the tilt.
    """

    step: Array
    square: Array
    promised: Array
    tilt: Array
    slope: Array


class Found(NamedTuple):
    """The multiple of the step to take, zero if none will do, and the objective's change."""

    size: Array
    change: Array


class ExtraEvaluation(NamedTuple):
    """Another step whose change may be wanted. In the search's loop, the model compiles once."""

    step: Array
    is_wanted: Array


class _Turns(NamedTuple):
    best: Found
    next_size: Array
    is_extra: Array
    extra_change: Array


def search(
    batch: Batch, proposal: Proposal, first: Array, longest: Array, extra: ExtraEvaluation
) -> tuple[Found, Array]:
    """Halves `first` until Armijo's condition holds, or rounding hides that it does not.

    A step that gains more than the model promised is doubled, up to `longest`, while that pays.
    Also returns the change at the extra point.
    """
    required = solver_tuning.SUFFICIENT_DECREASE * proposal.promised

    def turn(last: _Turns) -> _Turns:
        size, best = last.next_size, last.best
        change = batch.change(jnp.where(last.is_extra, extra.step, size * proposal.step))
        trial = Found(size, change + size * proposal.tilt)
        is_better = trial.change <= jnp.where(
            best.size > 0, best.change, size * required + batch.noise
        )
        surpasses = trial.change < tuning.SURPASSING * proposal.promised / 2 - batch.noise
        grows = is_better & surpasses & (size >= first) & (2 * size <= longest)
        shrinks = ~is_better & (best.size == 0) & (size > first * tuning.LEAST_SIZE)
        is_taken = is_better & ~last.is_extra
        return _Turns(
            control.select(is_taken, trial, best),
            size * jnp.where(last.is_extra, 1, 2 * grows + shrinks / 2).astype(size.dtype),
            jnp.array(False),
            jnp.where(last.is_extra, change, last.extra_change),
        )

    zero, size = jnp.zeros_like(first), jnp.where(proposal.slope < required, first, 0)
    last = control.while_loop(
        lambda last: last.is_extra | (last.next_size > 0),
        turn,
        _Turns(Found(zero, zero), size, extra.is_wanted, zero),
    )
    return last.best, last.extra_change
