"""The workers' estimate of (G + λI)⁻¹g, with λ raised until their sketches can bear it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Rows, ops, rounds
from jsketch._runtime import BAD_INPUT, Status, control, fail_if, first_failure, is_among
from jsketch._workers import Ensemble, System
from jsketch.estimators import adaptive_shrink, mean_solution, prepare
from jsketch.sketches import ByCurvature, Operator

# Rows that are drawn twice leave an estimated λ′/λ a little above zero however small the sketch.
_LEAST_ESTIMATED_SHRINK = 0.2
_MOST_ATTEMPTS = 12
_DAMPING_GROWTH = 4
# A regularizer this many roundings of the largest eigenvalue is the least that counts.
_ROUNDINGS = 100
# Beyond this many, single workers add little to their average.
_MOST_KEPT_WORKERS = 32


class Direction(NamedTuple):
    """The estimate, which is zero if no attempt succeeded.

    Attributes:
        per_worker: As columns, the workers' own estimates, or none if there are many.
        l2: The λ that the workers solved for.
        trace: Of G, by one sketch.
        status: Why the estimate is damped or shortened.
    """

    value: Array
    per_worker: Array
    l2: Array
    effective_dimension: Array
    trace: Array
    status: Array


class _Attempts(NamedTuple):
    made: Array
    next_l2: Array
    finished: Array
    last: Direction


def damped_direction(
    key: Array, rows: Rows, gradient: Array, l2: Array, ensemble: Ensemble, status: Array
) -> Direction:
    """Runs the workers, unless `status` is already a failure.

    A sketch whose preparation finds d_λ gets the ensemble's rule for λ′. For any other, the exact
    d_λ would cost every row and a d × d matrix, so a single pilot sketch estimates it.
    """
    size, num_workers = ensemble.sketch.size, ensemble.num_workers
    pilot_key, workers_key = jax.random.split(key)
    finds_dimension = ensemble.sketch._finds_dimension
    pilot = ByCurvature(size) if finds_dimension else ensemble.sketch
    prepared = pilot.prepare(rows, l2)
    spectrum = _spectrum(pilot.sample(prepared, rows, pilot_key), rows)
    bearable = _bearable_l2(spectrum, size)
    num_kept = num_workers if 1 < num_workers <= _MOST_KEPT_WORKERS else 0
    shrinks_by_pilot = not finds_dimension and ensemble.rule in ("scaled", "adaptive")
    rule, least_l2 = "global" if shrinks_by_pilot else ensemble.rule, l2
    ensemble = dataclasses.replace(ensemble, rule=rule, keep_workers=num_kept > 0)

    def pilot_dimension(local_l2: Array) -> tuple[Array, Array]:
        shares = ops.divide(spectrum, spectrum + local_l2)
        return shares.sum(), jnp.sum(shares * (1 - shares))

    def attempt(attempts: _Attempts) -> _Attempts:
        l2, before = attempts.next_l2, status
        shrink = jnp.ones_like(l2)
        if not finds_dimension:
            shrink = adaptive_shrink(pilot_dimension, l2, size, prepared.correction)
            too_small = fail_if(shrink < _LEAST_ESTIMATED_SHRINK, Status.SKETCH_TOO_SMALL)
            before = first_failure(status, too_small)
        key = jax.random.fold_in(workers_key, attempts.made)
        factor, given = shrink if shrinks_by_pilot else 1, ensemble.given_l2
        raised = None if given is None else given + (l2 - least_l2)
        pool = prepare(rows, factor * l2, dataclasses.replace(ensemble, given_l2=raised))
        found = mean_solution(key, pool, System(factor * gradient[:, None]), before)
        solved = found.status == 0
        per_worker = nothing.per_worker if found.per_worker is None else found.per_worker[..., 0].T
        is_bad_input = is_among(found.status, BAD_INPUT)
        direction = Direction(
            jnp.where(solved, found.value[:, 0], 0),
            jnp.where(solved, per_worker, 0),
            l2,
            found.regularizer.effective_dimension
            if finds_dimension
            else pilot_dimension(shrink * l2)[0],
            nothing.trace,
            first_failure(attempts.last.status, found.status),
        )
        next_l2 = jnp.maximum(_DAMPING_GROWTH * l2, bearable)
        finished = rounds.agreed(solved | is_bad_input, ensemble.copies(rows))
        return _Attempts(attempts.made + 1, next_l2, finished, direction)

    nobody = jnp.zeros((len(gradient), num_kept), rows.dtype)
    nothing = Direction(jnp.zeros_like(gradient), nobody, l2, l2, spectrum.sum(), status)
    return control.while_loop(
        lambda attempts: ~attempts.finished & (attempts.made < _MOST_ATTEMPTS),
        attempt,
        _Attempts(jnp.int32(0), l2, jnp.array(False), nothing),
    ).last


def _spectrum(operator: Operator, rows: Rows) -> Array:
    """One sketch's squared singular values, largest first, and zero where they are rounding."""
    sketched = operator.apply(rows, jnp.zeros((rows.num_local, 0), rows.dtype))
    values = ops.singular_values(sketched)
    noise = ops.epsilon(rows.dtype) * values[0] * len(values)
    return jnp.where(values > noise, values**2, 0)


def _bearable_l2(spectrum: Array, size: int) -> Array:
    """A λ at which d_λ is about half of `size`, and which rounding does not swallow."""
    middle = spectrum[size // 2] if size // 2 < len(spectrum) else 0
    least = _ROUNDINGS * ops.epsilon(spectrum.dtype) * spectrum[0]
    return jnp.where(spectrum[0] > 0, jnp.maximum(2 * middle, least), 1)
