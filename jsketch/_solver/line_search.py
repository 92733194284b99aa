"""Line searches on the margins, which need no pass over the features."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg
from jsketch._model.objective import Objective, Point

# The paper's Armijo parameters τ and c; its first trial a₀ is 1.
_BACKTRACKING_FACTOR = 2
_SUFFICIENT_DECREASE = 0.1
_MOST_HALVINGS = 120

_MOST_TRIALS = 60
# Conjugate directions need a nearly exact search.
_SLOPE_REDUCTION = 0.05
_ROUNDINGS = 8
_CLEAR_RISE = 100


class Trial(NamedTuple):
    """The objective's change along the line, its rounding error, and two derivatives."""

    change: Array
    noise: Array
    slope: Array
    bend: Array


class Ray(Protocol):
    """What backtracking needs to know of an objective along a direction."""

    @property
    def slope(self) -> Array: ...

    def trial(self, size: Array) -> Trial: ...


class Line(NamedTuple):
    """The points x + size · direction, whose margins move by size · `velocity`."""

    objective: Objective
    point: Point
    direction: Array
    velocity: Array

    @property
    def slope(self) -> Array:
        return self._derivatives()[0]

    @property
    def penalty_bend(self) -> Array:
        return self._derivatives()[2]

    def _derivatives(self) -> list[Array]:
        """At the start: the objective's slope, and the penalty's slope and second derivative."""
        objective, direction = self.objective, self.direction
        return linalg.sums(
            self.point.gradient * direction,
            objective.penalty_gradient(self.point.x) * direction,
            objective.l2 * objective.rows.penalized[:, None] * direction * direction,
        )

    def bends(self, curvature: Array) -> Array:
        """Each row's share of the second derivative along the line."""
        return self.objective.bends(curvature, self.velocity)

    def trial(self, size: Array) -> Trial:
        objective, start = self.objective, self.point.margins
        margins = start + size[None, :] * self.velocity
        before, slopes = objective.losses(start), objective.slopes(margins)
        change, magnitude, slope, bend = objective.rows.total(
            linalg.sums(
                objective.losses(margins) - before,
                jnp.abs(before) + jnp.abs(slopes * margins),
                slopes * self.velocity,
                self.bends(objective.curvature(margins)),
            )
        )
        _, pull, penalty_bend = self._derivatives()
        return Trial(
            change + size * (pull + size * penalty_bend / 2),
            _ROUNDINGS * linalg.epsilon(size.dtype) * magnitude,
            slope + pull + size * penalty_bend,
            bend + penalty_bend,
        )


def _decreases(line: Ray, size: Array, trial: Trial, fraction: float) -> Array:
    """Armijo's condition. Where rounding hides the change, the slopes give it instead."""
    by_slopes = size * (line.slope + trial.slope) / 2
    change = jnp.where(jnp.abs(trial.change) > trial.noise, trial.change, by_slopes)
    is_finite = jnp.isfinite(trial.change) & jnp.isfinite(trial.noise)
    return is_finite & (change <= fraction * size * line.slope)


def _is_downhill(line: Ray) -> Array:
    return (line.slope < 0) & jnp.isfinite(line.slope)


def backtrack(line: Ray) -> Array:
    """The paper's search: the first of 1, 1/2, 1/4, … with sufficient decrease, or else zero."""

    def halve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, size, done, misled = carry
        trial = line.trial(size)
        # Slopes that once called a rise a fall cannot vouch for a step too small to measure.
        misled |= (trial.change > _CLEAR_RISE * trial.noise) & (trial.slope < 0)
        is_credible = ~misled | (trial.change < -trial.noise)
        done |= is_credible & _decreases(line, size, trial, _SUFFICIENT_DECREASE)
        return count + 1, jnp.where(done, size, size / _BACKTRACKING_FACTOR), done, misled

    downhill = _is_downhill(line)
    _, size, done, _ = control.while_loop(
        lambda carry: (carry[0] < _MOST_HALVINGS) & ~carry[2].all(),
        halve,
        (jnp.int32(0), jnp.ones_like(line.slope), ~downhill, jnp.zeros_like(downhill)),
    )
    return jnp.where(done & downhill, size, 0)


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
        is_flat = jnp.abs(trial.slope) <= -_SLOPE_REDUCTION * line.slope
        done = bracket.done | (is_flat & _decreases(line, size, trial, 0.0))
        # By convexity, a negative slope means that the objective has fallen all the way here.
        is_short = (trial.slope <= 0) & jnp.isfinite(trial.change)
        low, high = jnp.where(is_short, size, bracket.low), jnp.where(is_short, bracket.high, size)
        leap = jnp.exp2(bracket.trials + 1.0).astype(size.dtype)
        middle = jnp.where(high > 4 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        split = jnp.where(jnp.isinf(high), low * leap, jnp.where(low == 0, high / leap, middle))
        # Newton's method crawls on an exponential tail, so it takes turns with the splits.
        newton = size - trial.slope / trial.bend
        takes_newton = (
            (low < newton) & (newton < high) & ((bracket.trials < 2) | (bracket.trials % 2 == 1))
        )
        following = jnp.where(takes_newton, newton, split)
        return _Bracket(bracket.trials + 1, jnp.where(done, size, following), low, high, done)

    first = jnp.where(jnp.isfinite(newton_size) & (newton_size > 0), newton_size, 1)
    start = _Bracket(
        jnp.int32(0), first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), ~downhill
    )
    last = control.while_loop(lambda b: (b.trials < _MOST_TRIALS) & ~b.done.all(), narrow, start)
    return jnp.where(downhill, jnp.where(last.done, last.size, last.low), 0)
