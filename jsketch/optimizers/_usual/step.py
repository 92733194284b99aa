"""One step: workers precondition conjugate gradients on (G + l2 + damping·D) v = gradient.

D is Marquardt's diagonal, one over the squares of the parameters' units, and usually near I.

On the whole data, the damping is Levenberg and Marquardt's. On a minibatch it keeps d_λ well
below the number of examples, so that no direction is trusted on the word of a few. The damping
then pulls towards the last step and not towards zero, and so acts as momentum that each batch's
curvature brakes. In the mean a step is rate · (G + l2 + FRICTION · rate · damping)⁻¹ gradient,
as if the curvature came from more and more batches.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import OuterRows, krylov, ops
from jsketch._runtime import Status, fail_if, first_failure
from jsketch._workers import Ensemble
from jsketch.optimizers._usual import damping as rules
from jsketch.optimizers._usual import search, tuning
from jsketch.optimizers._usual.batch import Batch
from jsketch.optimizers._usual.carry import Carry
from jsketch.optimizers._usual.units import column_units
from jsketch.optimizers._usual.workers import Passing, passing_workers


class Options(NamedTuple):
    """What the caller chose.

    Attributes:
        damping: None to adapt it.
        sets_rate: Whether the step is final. If not, the caller brings a rate and any momentum.
    """

    ensemble: Ensemble
    damping: Array | None
    sets_rate: bool

    @property
    def searches(self) -> bool:
        return self.sets_rate or self.damping is None


class Report(NamedTuple):
    status: Array
    effective_dimension: Array
    damping: Array
    step_size: Array


class _Phase(NamedTuple):
    """
    Attributes:
        starts_over: On the first batch, and on the first new one after the whole data.
        was_uncapped: The last step was taken before any other batch had come, at the full rate.
    """

    is_full: Array
    starts_over: Array
    was_uncapped: Array
    decay: Array
    rate: Array
    target_dimension: Array


def take_step(
    key: Array, batch: Batch, gradient: Array, carry: Carry, last: Report, options: Options
) -> tuple[Carry, Report]:
    """The step is the new carry's `last_step`."""
    last_pace, levels, watch = carry.scalars()
    uphill, gradient_square = ops.rough_sums(gradient * carry.last_step, gradient**2)
    pace = last_pace.seeing(batch.fingerprint, uphill > 0)
    is_full = pace.is_full_batch
    phase = _Phase(
        is_full,
        (levels.bearable_l2 == 0) | (last_pace.is_full_batch & ~is_full),
        ~last_pace.has_changed,
        pace.decay(gradient.dtype),
        pace.rate(gradient.dtype, len(batch.slopes)),
        rules.target_dimension(batch, options.ensemble.sketch.size, is_full),
    )
    workers, damping = _workers(key, batch, levels, last, phase, options)
    units = workers.units
    noise = batch.gradient_noise(workers.trace, ops.rough_dot(batch.x / units, batch.x / units))
    if options.searches:
        # More batches in the mean can differ from a minibatch by as little as rounding does.
        gradient = batch.mended(gradient, jnp.where(is_full, noise, 0), units)
    bearable_l2 = workers.l2 * rules.adjustment(
        workers, phase.target_dimension, phase.rate, phase.decay
    )
    if options.damping is None:
        excess = jnp.where(is_full, 1, rules.polyak_excess(batch, workers, gradient, damping))
        damping, bearable_l2 = excess * damping, excess * bearable_l2

    rhs, first_size, share = gradient, jnp.ones_like(damping), jnp.ones_like(damping)
    if options.sets_rate:
        rhs = gradient - _momentum_weight(phase, damping, last.damping) * carry.last_step / units**2
        # At first the search tests a longer step than is taken, since momentum will go that far.
        first_size, share = phase.decay, phase.rate / phase.decay
    proposal = _proposal(batch, workers, rhs, damping, phase, options)
    longest = jnp.where(is_full & options.sets_rate, tuning.LONGEST_SIZE, first_size)
    origin = jnp.where(watch.count == 0, batch.x, carry.origin)
    extra = search.ExtraEvaluation(origin - batch.x, pace.repeats == 0)
    found, change = search.search(batch, proposal, options.searches * first_size, longest, extra)
    if not options.searches:
        found = found._replace(size=first_size)

    watch, diverges = watch.seeing(batch, change, -found.change, extra.is_wanted, is_full)
    is_stuck = (found.size == 0) & (-proposal.promised > jnp.sqrt(proposal.square) * noise)
    overflows = ~jnp.isfinite(gradient_square + proposal.square + bearable_l2)
    status = first_failure(
        fail_if(overflows, Status.NONFINITE_INPUT),
        workers.status,
        fail_if(diverges, Status.DIVERGING),
        fail_if(is_stuck, Status.LINE_SEARCH_FAILED),
    )
    marquardt = rules.after_search(damping, proposal, found, first_size, batch.noise, workers.trace)
    is_cut = ~is_full & (found.size < first_size) & (found.size > 0)
    bearable_l2 = jnp.where(is_cut, batch.l2 + marquardt, bearable_l2)
    has_no_scale = phase.starts_over & (workers.trace + gradient_square == 0)
    levels = rules.Levels(jnp.where(has_no_scale, 0, bearable_l2), marquardt)
    step = jnp.where(found.size > 0, share * found.size * proposal.step, 0)
    report = Report(status, workers.effective_dimension, damping, share * found.size)
    return Carry.of(pace, levels, watch, origin, step), report


def _workers(
    key: Array,
    batch: Batch,
    levels: rules.Levels,
    last: Report,
    phase: _Phase,
    options: Options,
) -> tuple[Passing, Array]:
    """And the damping. Their own λ is larger where the sketch could not bear so little."""

    def choose_units(matrix: Any) -> OuterRows:
        units = column_units(matrix, batch.l2, batch.x, phase.is_full)
        # A damping that the caller fixed is meant in the caller's units.
        return units if options.damping is None else jax.tree.map(jnp.ones_like, units)

    def damping_and_l2(trace: Array, units: Array) -> tuple[Array, Array]:
        squares = ops.rough_sums((units * batch.gradient) ** 2, (batch.x / units) ** 2)
        first = rules.first_l2(trace, phase.target_dimension, *map(jnp.sqrt, squares))
        bearable = jnp.where(phase.starts_over, first, levels.bearable_l2)
        goes_on = phase.is_full & ~phase.starts_over
        adapted = jnp.where(goes_on, levels.marquardt, bearable - batch.l2)
        least = tuning.LEAST_DAMPING_ROUNDINGS * ops.epsilon(trace.dtype) * trace
        damping = jnp.maximum(adapted, least) if options.damping is None else options.damping
        return damping, jnp.maximum(batch.l2 + damping, bearable)

    least_l2 = batch.l2 if options.damping is None else batch.l2 + options.damping
    workers = passing_workers(
        key,
        batch.rows,
        options.ensemble,
        least_l2,
        choose_units,
        lambda trace, units: damping_and_l2(trace, units)[1],
        last.effective_dimension,
    )
    return workers, damping_and_l2(workers.trace, workers.units)[0]


def _momentum_weight(phase: _Phase, damping: Array, last_damping: Array) -> Array:
    """Towards the last step. Speed that less damping or the first rate allowed is given up."""
    momentum = 1 - jnp.maximum(tuning.FRICTION, phase.decay) * phase.rate
    last_rate = jnp.where(phase.was_uncapped, 1, phase.rate)
    weight = momentum * jnp.minimum(damping, last_damping) / last_rate
    return jnp.where(phase.is_full | phase.starts_over, 0, weight)


def _proposal(
    batch: Batch, workers: Passing, rhs: Array, damping: Array, phase: _Phase, options: Options
) -> search.Proposal:
    free = batch.free if options.searches else True

    def multiply(direction: Array) -> tuple[Array, Array]:
        image, moved = batch.product(direction)
        return image + (batch.l2 + damping / workers.units**2) * direction, moved

    def precondition(residual: Array) -> tuple[Array, Array]:
        return residual, jnp.where(free, workers.apply(jnp.where(free, residual, 0)), 0)

    tolerance = tuning.SEARCHED_TOLERANCE if options.searches else tuning.FINAL_TOLERANCE
    end = krylov.Truncation(tolerance, tuning.MOST_PRODUCTS, jnp.zeros_like(batch.slopes))
    solved = krylov.conjugate_gradients(multiply, precondition, -rhs, end, workers.axes)
    step, promised = solved.solution, -solved.gain
    square, inward = ops.rough_sums((step / workers.units) ** 2, step * batch.x)
    own_slope = jnp.vdot(batch.slopes, solved.reading) + batch.l2 * inward
    has_no_momentum = phase.is_full | (phase.starts_over & options.sets_rate)
    slope = jnp.where(has_no_momentum, own_slope, promised)
    return search.Proposal(step, square, promised, slope - own_slope, slope)
