"""Line searches on the margins, which need no pass over the features."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import control
from jsketch._solver import tuning
from jsketch.problems import Objective, Point


class Trial(NamedTuple):
    """The objective's change along the line, its rounding error, and two derivatives."""

    change: Array
    noise: Array
    slope: Array
    curvature: Array


class Ray(Protocol):
    """What backtracking needs to know of an objective along a direction."""

    @property
    def slope(self) -> Array: ...

    def trial(self, size: Array) -> Trial: ...


class _StartDerivatives(NamedTuple):
    slope: Array
    penalty_slope: Array
    penalty_curvature: Array


class Line(NamedTuple):
    """The points x + size · direction, whose margins move by size · `margin_direction`."""

    objective: Objective
    point: Point
    direction: Array
    margin_direction: Array

    @property
    def slope(self) -> Array:
        return self._at_start().slope

    @property
    def penalty_curvature(self) -> Array:
        return self._at_start().penalty_curvature

    @property
    def longest_local_move(self) -> Array:
        """Of any margin on this device, for a size of one."""
        present = self.objective.rows.present[:, None]
        return ops.maxima(jnp.where(present, self.margin_direction, 0))[0]

    def _at_start(self) -> _StartDerivatives:
        objective, direction = self.objective, self.direction
        terms = _StartDerivatives(
            self.point.gradient * direction,
            objective.penalty_gradient(self.point.x) * direction,
            objective.l2 * objective.rows.penalized[:, None] * direction * direction,
        )
        return ops.together(ops.sums, terms)

    def trial(self, size: Array) -> Trial:
        def terms(objective: Objective, start: Array, along: Array) -> Trial:
            margins = start + size[None, :] * along
            before, slopes = objective.losses(start), objective.slopes(margins)
            return Trial(
                change=objective.losses(margins) - before,
                noise=jnp.abs(before) + jnp.abs(slopes * objective.rounded_sizes(margins)),
                slope=slopes * along,
                curvature=objective.second_derivatives(objective.curvature(margins), along),
            )

        local = self.objective.local_sums(terms, self.point.margins, self.margin_direction)
        loss, start = self.objective.rows.total(local), self._at_start()
        return Trial(
            change=loss.change + size * (start.penalty_slope + size * start.penalty_curvature / 2),
            noise=tuning.CHANGE_ROUNDINGS * ops.epsilon(size.dtype) * loss.noise,
            slope=loss.slope + start.penalty_slope + size * start.penalty_curvature,
            curvature=loss.curvature + start.penalty_curvature,
        )


def decreases(line: Ray, size: Array, trial: Trial, fraction: float) -> Array:
    """Armijo's condition. Where rounding hides the change, the slopes give it instead."""
    by_slopes = size * (line.slope + trial.slope) / 2
    change = jnp.where(jnp.abs(trial.change) > trial.noise, trial.change, by_slopes)
    is_finite = jnp.isfinite(trial.change) & jnp.isfinite(trial.noise)
    return is_finite & (change <= fraction * size * line.slope)


def _is_downhill(line: Ray) -> Array:
    return (line.slope < 0) & jnp.isfinite(line.slope)


def fixed(line: Line, size: Array) -> Array:
    """`size`, even uphill; or zero if the objective or its slope is not finite there."""
    sizes = jnp.full_like(line.slope, size)
    trial = line.trial(sizes)
    return jnp.where(jnp.isfinite(trial.change + trial.slope) & (size > 0), sizes, 0)


class _Backtracking(NamedTuple):
    """`misled` says that the slopes have called a clear rise a fall."""

    trials: Array
    size: Array
    done: Array
    misled: Array


def backtrack(line: Ray) -> Array:
    """The paper's search: the first of 1, 1/2, 1/4, … with sufficient decrease, or else zero."""

    def halve(last: _Backtracking) -> _Backtracking:
        size, trial = last.size, line.trial(last.size)
        misled = last.misled | (
            (trial.change > tuning.CLEAR_RISE * trial.noise) & (trial.slope < 0)
        )
        # Such slopes cannot vouch for a step too small to measure.
        is_credible = ~misled | (trial.change < -trial.noise)
        done = last.done | (is_credible & decreases(line, size, trial, tuning.SUFFICIENT_DECREASE))
        size = jnp.where(done, size, size / tuning.BACKTRACKING_FACTOR)
        return _Backtracking(last.trials + 1, size, done, misled)

    downhill = _is_downhill(line)
    last = control.while_loop(
        lambda last: (last.trials < tuning.MOST_HALVINGS) & ~last.done.all(),
        halve,
        _Backtracking(jnp.int32(0), jnp.ones_like(line.slope), ~downhill, jnp.zeros_like(downhill)),
    )
    return jnp.where(last.done & downhill, last.size, 0)


class _Bracket(NamedTuple):
    trials: Array
    size: Array
    low: Array
    high: Array
    done: Array


def minimize(line: Line, newton_size: Array) -> Array:
    """The minimum along the line, by Newton's method within a bracket; zero if there is none."""
    downhill = _is_downhill(line)
    if line.objective.loss.is_quadratic:
        return jnp.where(downhill & jnp.isfinite(newton_size), newton_size, 0)

    def narrow(bracket: _Bracket) -> _Bracket:
        size = bracket.size
        trial = line.trial(size)
        is_flat = jnp.abs(trial.slope) <= -tuning.SLOPE_REDUCTION * line.slope
        done = bracket.done | (is_flat & decreases(line, size, trial, 0.0))
        # By convexity, a negative slope means that the objective has fallen all the way here.
        is_short = (trial.slope <= 0) & jnp.isfinite(trial.change)
        low, high = jnp.where(is_short, size, bracket.low), jnp.where(is_short, bracket.high, size)
        leap = jnp.exp2(bracket.trials + 1.0).astype(size.dtype)
        middle = jnp.where(high > 4 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        split = jnp.where(jnp.isinf(high), low * leap, jnp.where(low == 0, high / leap, middle))
        # Newton's method crawls on an exponential tail, so it takes turns with the splits.
        newton = size - trial.slope / trial.curvature
        takes_newton = (
            (low < newton) & (newton < high) & ((bracket.trials < 2) | (bracket.trials % 2 == 1))
        )
        following = jnp.where(takes_newton, newton, split)
        return _Bracket(bracket.trials + 1, jnp.where(done, size, following), low, high, done)

    first = jnp.where(jnp.isfinite(newton_size) & (newton_size > 0), newton_size, 1)
    done = ~downhill
    if line.objective.loss.is_self_concordant and not line.objective.rows.split:
        done |= (first == newton_size) & (first * line.longest_local_move <= tuning.QUADRATIC_MOVE)
    start = _Bracket(
        jnp.int32(0), first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), done
    )
    last = control.while_loop(
        lambda b: (b.trials < tuning.MOST_TRIALS) & ~b.done.all(), narrow, start
    )
    return jnp.where(downhill, jnp.where(last.done, last.size, last.low), 0)
