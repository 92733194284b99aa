"""One step: workers precondition conjugate gradients on (G + l2 + damping) v = gradient.

On the whole data, the damping is Levenberg and Marquardt's. On a minibatch it keeps d_λ well
below the number of examples, so that no direction is trusted on the word of a few. The damping
then pulls towards the last step and not towards zero, and so acts as momentum that each batch's
curvature brakes. In the mean a step is rate · (G + l2 + FRICTION · rate · damping)⁻¹ gradient,
as if the curvature came from more and more batches.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._core import Status, fail_if, first_failure, linalg
from jsketch._solver import krylov
from jsketch._solver.training import search, tuning
from jsketch._solver.training.batch import Batch
from jsketch._solver.training.divergence import Watch
from jsketch._solver.training.pace import Pace
from jsketch._workers import Ensemble, passing_workers


class Options(NamedTuple):
    """What the caller chose.

    Attributes:
        damping: None to adapt it.
        sets_rate: Whether the step is final. If not, the caller brings a rate and any momentum.
    """

    ensemble: Ensemble
    damping: Array | None
    sets_rate: bool


class Carry(NamedTuple):
    """What one step leaves for the next.

    Attributes:
        bearable_l2: The λ at which d_λ should suit the sketch and the batch; zero if unknown.
        last_dimension: The last workers' d_λ.
        marquardt_damping: For the next step, if that is on the same batch.
    """

    pace: Pace
    watch: Watch
    last_step: Array
    bearable_l2: Array
    last_dimension: Array
    marquardt_damping: Array

    @classmethod
    def initial(cls, x: Array) -> Self:
        zeros = (jnp.zeros((), x.dtype) for _ in range(3))
        return cls(Pace.initial(), Watch.initial(x), jnp.zeros_like(x), *zeros)


class Report(NamedTuple):
    status: Array
    damping: Array
    step_size: Array


def take_step(
    key: Array, batch: Batch, gradient: Array, carry: Carry, options: Options
) -> tuple[Carry, Report]:
    """The step is the new carry's `last_step`."""
    uphill, gradient_square = linalg.sums(gradient * carry.last_step, gradient**2)
    pace = carry.pace.seeing(batch.fingerprint, uphill > 0)
    is_full, rate = pace.is_full_batch, pace.rate(gradient.dtype)
    starts_over = (carry.bearable_l2 == 0) | (carry.pace.is_full_batch & ~is_full)
    target = _target_dimension(batch, options.ensemble.sketch.size, is_full)
    least_first = jnp.sqrt(gradient_square) / (1 + batch.length)

    def regularizers(trace: Array) -> tuple[Array, Array]:
        """The damping, and the workers' λ."""
        # d_λ is at most the trace over λ.
        first = jnp.maximum(trace / target, least_first / tuning.FIRST_REACH)
        bearable = jnp.where(starts_over, first, carry.bearable_l2)
        adapted = jnp.where(is_full & ~starts_over, carry.marquardt_damping, bearable - batch.l2)
        least = tuning.LEAST_DAMPING_ROUNDINGS * linalg.epsilon(trace.dtype) * trace
        damping = jnp.maximum(adapted, least) if options.damping is None else options.damping
        return damping, jnp.maximum(batch.l2 + damping, bearable)

    least_l2 = batch.l2 if options.damping is None else batch.l2 + options.damping
    workers = passing_workers(
        key,
        batch.rows,
        options.ensemble,
        least_l2,
        lambda t: regularizers(t)[1],
        carry.last_dimension,
    )
    damping, _ = regularizers(workers.trace)
    rhs, first_size = gradient, jnp.ones_like(rate)
    if options.sets_rate:
        momentum = jnp.where(is_full | starts_over, 0, 1 - tuning.FRICTION * rate)
        rhs, first_size = gradient - momentum * damping / rate * carry.last_step, rate

    def multiply(direction: Array) -> tuple[Array, Array]:
        image, moved = batch.product(direction)
        return image + (batch.l2 + damping) * direction, moved

    searches = options.sets_rate or options.damping is None
    tolerance = tuning.SEARCHED_TOLERANCE if searches else tuning.FINAL_TOLERANCE
    solved = krylov.truncated_conjugate_gradients(
        multiply, workers.apply, -rhs, tolerance, tuning.MOST_PRODUCTS, jnp.zeros_like(batch.slopes)
    )
    step, promised = solved.solution, -solved.gain
    square, inward = linalg.sums(step**2, step * batch.x)
    own_slope = jnp.vdot(batch.slopes, solved.reading) + batch.l2 * inward
    slope = jnp.where(is_full | (starts_over & options.sets_rate), own_slope, promised)
    proposal = search.Proposal(step, square, promised, slope - own_slope, slope)
    longest = jnp.where(is_full & options.sets_rate, tuning.LONGEST_SIZE, first_size)
    errand = search.Errand(carry.watch.origin - batch.x, pace.repeats == 0)
    found, change = search.search(batch, proposal, searches * first_size, longest, errand)
    if not searches:
        found = found._replace(size=first_size)
    noise = jnp.sqrt(square) * batch.gradient_noise(workers.trace)
    has_failed = (found.size == 0) & (solved.gain > noise)
    at_origin = jnp.where(errand.is_wanted, batch.value + change, carry.watch.at_origin)
    watch, diverges = carry.watch.seeing(batch, at_origin, carry.pace.repeats < 0)
    status = first_failure(
        fail_if(~jnp.isfinite(gradient_square + square + workers.l2), Status.NONFINITE_INPUT),
        workers.status,
        fail_if(diverges, Status.DIVERGING),
        fail_if(has_failed, Status.LINE_SEARCH_FAILED),
    )
    ratio = jnp.where(workers.trace > 0, workers.effective_dimension / target, 1)
    adjustment = jnp.clip(ratio, 1 / tuning.LARGEST_ADJUSTMENT, tuning.LARGEST_ADJUSTMENT) ** rate
    is_cut = ~is_full & (found.size < first_size) & (found.size > 0)
    carry = Carry(
        pace,
        watch,
        jnp.where(found.size > 0, found.size * step, 0),
        workers.l2 * jnp.where(is_cut, tuning.DAMPING_RISE, adjustment),
        workers.effective_dimension,
        search.next_damping(damping, proposal, found, batch.noise, workers.trace),
    )
    return carry, Report(status, damping, found.size)


def _target_dimension(batch: Batch, size: int, is_full: Array) -> Array:
    by_batch = tuning.DIMENSION_PER_EXAMPLE * batch.effective_size
    return jnp.minimum(jnp.where(is_full, jnp.inf, by_batch), tuning.DIMENSION_PER_ROW * size)
