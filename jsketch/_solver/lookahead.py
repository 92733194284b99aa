"""On sharded rows, a step in two rounds: one for the direction, and one for all the rest.

The round that judges an iterate also carries the line's values at a ladder of step sizes, and the
gradient at a guessed size. The next gradient is interpolated from that one, where the loss is close
enough to a quadratic along the step. No verdict rests on an interpolated gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import ops, rounds
from jsketch._runtime import control
from jsketch._solver import line_search, tuning
from jsketch._solver.line_search import Line, Trial
from jsketch.problems import Objective, Point

# From the margins, to what a method wants to know of the rows there.
Survey = Callable[[Array], Any]


class Forecast(NamedTuple):
    """Of the next iterate, if it `holds`. `size` is the last step's, and the guess for the next."""

    gradient: Array
    survey: Any
    size: Array
    holds: Array

    @classmethod
    def blank(cls, x: Array, margins: Array, survey: Survey) -> "Forecast":
        surveyed = control.zeros_like_result(lambda: survey(margins))
        return cls(jnp.zeros_like(x), surveyed, jnp.ones_like(x[0]), jnp.array(False))

    def at(
        self, objective: Objective, x: Array, margins: Array, in_two_parts: Array, survey: Survey
    ) -> tuple[Point, Any]:
        """The point and its survey, which take a round of their own unless the forecast holds."""
        afresh = rounds.fused(
            lambda: (objective.gradient(x, margins, in_two_parts), survey(margins))
        )
        gradient, surveyed = control.cond(self.holds, lambda: (self.gradient, self.survey), afresh)
        return Point(x, margins, objective.value(x, margins), gradient), surveyed

    def after(self, line: Line, size: Array, survey: Survey, interpolates: bool) -> "Forecast":
        """All that it sums depends on the guess and not on `size`, so that it needs no round."""
        objective, start, guess = line.objective, line.point, self.size
        margins = start.margins + guess[None, :] * line.margin_direction
        ahead = objective.gradient(start.x + guess[None, :] * line.direction, margins)
        ratio = size / guess
        gradient = ahead + (1 - ratio[None, :]) * (start.gradient - ahead)
        # The error of the last forecast carries over, times 1 − ratio.
        holds = jnp.abs(1 - ratio) <= tuning.FORECAST_REACH
        if not objective.loss.is_quadratic:
            error = _interpolation_error(line, guess, ahead, margins) * jnp.abs(1 - ratio)
            holds = (ratio == 1) | (interpolates & holds & (error <= tuning.FORECAST_ERROR))
        holds = holds.all() & jnp.isfinite(gradient).all()
        return Forecast(gradient, survey(margins), jnp.where(size > 0, size, guess), holds)


def _interpolation_error(line: Line, guess: Array, ahead: Array, margins: Array) -> Array:
    """Relative to the gradient's change: from the curvature's, or the last forecast's own error."""
    objective, along = line.objective, line.margin_direction
    before, after = objective.curvature(line.point.margins), objective.curvature(margins)
    terms = (objective.second_derivatives(c, along) for c in (before + after, abs(after - before)))
    both, change = objective.rows.total(ops.sums(*terms))
    mean = both / 2 + line.penalty_curvature
    secant = (ops.sums(ahead * line.direction)[0] - line.slope) / guess
    return (change / 2 + jnp.abs(secant - mean)) / mean


class Ladder(NamedTuple):
    """A line whose trials at some `sizes`, [rungs, k], were all taken in one round."""

    line: Line
    sizes: Array
    trials: Trial

    @classmethod
    def of(cls, line: Line, rungs: np.ndarray, unit: Array) -> "Ladder":
        sizes = jnp.asarray(rungs[:, None], unit.dtype) * unit[None, :]
        return cls(line, sizes, jax.vmap(line.trial)(sizes))

    @property
    def slope(self) -> Array:
        return self.line.slope

    def trial(self, size: Array) -> Trial:
        matches = self.sizes == size[None, :]
        return control.cond(
            matches.any(axis=0).all(),
            lambda: self._rung(jnp.argmax(matches, axis=0))[1],
            lambda: self.line.trial(size),
        )

    def _rung(self, index: Array) -> tuple[Array, Trial]:
        return jax.tree.map(
            lambda a: jnp.take_along_axis(a, index[None, :], 0, mode="clip")[0],
            (self.sizes, self.trials),
        )


def backtrack(line: Line) -> Array:
    """As `line_search.backtrack`."""
    rungs = float(tuning.BACKTRACKING_FACTOR) ** -np.arange(tuning.LADDER_HALVINGS + 1)
    return line_search.backtrack(Ladder.of(line, rungs, jnp.ones_like(line.slope)))


def minimize(line: Line, newton_size: Array, guess: Array) -> Array:
    """As `line_search.minimize`, by a secant between the two rungs that bracket the minimum."""
    if line.objective.loss.is_quadratic:
        return line_search.minimize(line, newton_size)
    ladder = Ladder.of(line, np.array([0, *tuning.LADDER_RUNGS]), guess)
    is_short = (ladder.trials.slope <= 0) & jnp.isfinite(ladder.trials.change)
    first_long = jnp.argmin(is_short, axis=0)
    (low, below), (high, above) = ladder._rung(first_long - 1), ladder._rung(first_long)
    size = low + (high - low) * below.slope / (below.slope - above.slope)
    # By convexity, the objective is lower between two points where it is.
    is_found = (first_long > 1) & line_search.decreases(line, high, above, 0.0) & jnp.isfinite(size)
    # The line's own slope may be a forecast's.
    is_uphill = ~is_short[0]
    return control.cond(
        (is_found | is_uphill).all(),
        lambda: jnp.where(is_found, size, 0),
        lambda: line_search.minimize(line, newton_size),
    )
