"""The loop that every method shares: propose a direction, test for the end, search the line."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops, rounds
from jsketch._runtime import Status, control, fail_if, first_failure, is_among
from jsketch._solver import tuning
from jsketch._solver.line_search import Line
from jsketch._solver.lookahead import Forecast
from jsketch._solver.solution import History
from jsketch._solver.stopping import Assessment, Criteria, Trend
from jsketch._workers import Sensitivity
from jsketch.problems import Objective, Point

# How a method ends when it follows a ray until the curvature along it is lost to rounding.
_BREAKDOWNS = (Status.ILL_CONDITIONED, Status.SINGULAR_SKETCH, Status.LINE_SEARCH_FAILED)


class Iterate(NamedTuple):
    """Where a method is asked for a direction.

    Attributes:
        search_failed: The last direction gave no decrease.
        was_accurate: For each target, whether the last iterate looked accurate.
        drift: The curvature's mean relative change since a method last looked, if it tracks that.
        survey: The method's own, if it came with the gradient.
    """

    point: Point
    curvature: Array
    step: Array
    search_failed: Array
    was_accurate: Array
    drift: Array | float = 0.0
    survey: Any = None

    @property
    def confirming(self) -> Array:
        """Whether this iterate may end the loop."""
        return self.was_accurate.all()


class Proposal(NamedTuple):
    """A method's answer.

    Attributes:
        point: The given point, perhaps moved along directions that change no margin.
        error: An estimate of x − x*, which may end the loop only if it is `reliable`.
        passes: Passes over the features that the proposal took.
    """

    state: Any
    point: Point
    direction: Array
    error: Array
    reliable: Array
    passes: Array
    effective_dimension: Array
    status: Array
    sensitivity: Sensitivity | None = None


class Method(abc.ABC):
    """A way to choose directions and step sizes.

    Attributes:
        interpolates: It can do with a gradient that is a little off.
        descends: No step raises the objective.
    """

    interpolates, descends = False, True

    @property
    @abc.abstractmethod
    def status(self) -> Array:
        """Of what was prepared for all the steps."""

    @property
    def looks_ahead(self) -> bool:
        """Whether to save rounds by a `Forecast`, if the rows are sharded."""
        return False

    @property
    def copies(self) -> tuple[str, ...]:
        """Mesh axes over which its workers are summed, although the devices hold the same rows."""
        return ()

    @abc.abstractmethod
    def start_from(self, x: Array) -> Array | None:
        """Where to start instead of x, if x is not among the points that it can reach."""

    @abc.abstractmethod
    def init(self) -> Any: ...

    def resumed(self, state: Any) -> Any:
        """In place of `init`, from the state that another l2 ended with, or from zeros."""
        return self.init()

    def survey(self, state: Any, margins: Array) -> Any:
        """The sums over the rows that it needs before it can propose."""
        return None

    @abc.abstractmethod
    def propose(self, state: Any, iterate: Iterate) -> Proposal: ...

    @abc.abstractmethod
    def search(self, line: Line, newton_size: Array, guess: Array | None) -> Array:
        """With a `guess`, it must not wait for `newton_size` unless that guess is far off."""


class Progress(NamedTuple):
    x: Array
    margins: Array
    step: Array
    passes: Array
    status: Array
    effective_dimension: Array
    history: History


class Carry(NamedTuple):
    progress: Progress
    state: Any
    trend: Trend
    search_failed: Array
    finished: Array
    forecast: Forecast | None


def begin(objective: Objective, method: Method, start: Progress, state: Any) -> Carry:
    forecast = None
    if method.looks_ahead and objective.rows.split:
        forecast = Forecast.blank(start.x, start.margins, functools.partial(method.survey, state))
    return Carry(start, state, Trend.start(start.x), jnp.array(False), start.status != 0, forecast)


def descend(
    objective: Objective,
    criteria: Criteria,
    method: Method,
    carry: Carry,
    last_step: Array,
    pause: Array | None = None,
) -> Carry:
    """Iterates until the error is below `tol`, or a status says why not, or up to a `pause`."""

    @rounds.fused
    def advance(carry: Carry) -> Carry:
        last, trend, forecast = carry.progress, carry.trend, carry.forecast
        # Updating the margins saves a pass a step, but the verdict must not rest on their drift.
        margins = control.cond(
            trend.may_end, lambda: objective.rows.matvec(last.x), lambda: last.margins
        )
        # Nor on a gradient that has lost terms, and no later step may go back to such a one.
        is_near = trend.was_near | (last.step >= last_step) | ((last.step == 0) & last.x.any())
        in_two_parts = is_near & objective.may_have_faint_slopes(margins)
        curvature, survey, passes = objective.curvature(margins), None, trend.may_end + 2
        if forecast is None:
            point = objective.evaluate(last.x, margins, in_two_parts)
            passes += in_two_parts
        else:
            may_end = trend.may_end | (last.step >= last_step)
            forecast = forecast._replace(holds=forecast.holds & ~may_end)
            surveyor = functools.partial(method.survey, carry.state)
            point, survey = forecast.at(objective, last.x, margins, in_two_parts, surveyor)
            passes += ~forecast.holds * (1 + in_two_parts)
        iterate = Iterate(point, curvature, last.step, carry.search_failed, trend.accurate)
        proposal = method.propose(carry.state, iterate._replace(survey=survey))
        point, direction = proposal.point, proposal.direction
        line = Line(objective, point, direction, objective.rows.matvec(direction))
        assessment = criteria.assess(line, curvature, proposal.error, proposal.sensitivity)
        ending = _termination(trend, assessment, proposal, last.step, last_step)
        finished, status = rounds.agreed(ending, method.copies)

        size = method.search(line, assessment.newton_size, forecast.size if forecast else None)
        size = jnp.where(finished, 0, jnp.minimum(size, _longest_step(assessment)))
        moves = size[None, :] > 0
        progress = Progress(
            x=jnp.where(moves, point.x + size[None, :] * direction, point.x),
            margins=jnp.where(moves, margins + size[None, :] * line.margin_direction, margins),
            step=last.step + ~finished,
            passes=last.passes + proposal.passes + passes,
            status=status,
            effective_dimension=proposal.effective_dimension,
            history=last.history.record(
                last.step,
                objective.origin.from_centered(point.x),
                point.value.sum(),
                objective.origin.gradient_from_centered(point.gradient),
                size.mean(),
                method.descends,
            ),
        )
        failed = jnp.any((size == 0) & ~assessment.accurate)
        if forecast:
            failed &= ~forecast.holds
            surveyor = functools.partial(method.survey, proposal.state)
            forecast = forecast.after(line, size, surveyor, method.interpolates)
        trend = trend.followed_by(assessment)
        return Carry(progress, proposal.state, trend, failed, finished, forecast)

    def goes_on(carry: Carry) -> Array:
        return ~carry.finished if pause is None else ~carry.finished & (carry.progress.step < pause)

    return control.while_loop(goes_on, advance, carry)


def _termination(
    trend: Trend, assessment: Assessment, proposal: Proposal, step: Array, last_step: Array
) -> tuple[Array, Array]:
    """Whether the loop ends at this iterate, and with what status."""
    is_last = step >= last_step
    converged = assessment.accurate.all() & proposal.reliable & (proposal.status == 0)
    # A start that passes only as rounding error may still lack digits that one step would give.
    starts_there = (step == 0) & ((assessment.error_ratio <= 1) | ~proposal.point.x.any())
    converged &= trend.confirms(assessment) | starts_there | is_last
    broke_down = is_among(proposal.status, _BREAKDOWNS)
    status = first_failure(
        fail_if(assessment.unbounded | (trend.nearly_unbounded & broke_down), Status.NO_MINIMIZER),
        proposal.status,
        fail_if(is_last & ~converged, Status.MAX_STEPS),
    )
    return converged | (status != 0), status


def _longest_step(assessment: Assessment) -> Array:
    dtype = assessment.newton_size.dtype
    longest = ops.epsilon(dtype) ** tuning.LONGEST_STEP_POWER
    return jnp.where(assessment.accurate, tuning.LONGEST_FINAL_STEP, longest).astype(dtype)
