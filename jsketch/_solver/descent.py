"""The loop that every method shares: propose a direction, test for the end, search the line."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import control, linalg
from jsketch._core.status import Status, fail_if, first_failure
from jsketch._model.objective import Objective, Point
from jsketch._solver.line_search import Line
from jsketch._solver.solution import History
from jsketch._solver.stopping import Criteria

# How a method ends when it follows a ray until the curvature along it is lost to rounding.
_BREAKDOWNS = (Status.ILL_CONDITIONED, Status.SINGULAR_SKETCH, Status.LINE_SEARCH_FAILED)
_DECISIVE = 0.2
_LONGEST_POLISH = 2


class Situation(NamedTuple):
    """Where a method is asked for a direction.

    Attributes:
        stuck: The last direction gave no decrease.
        accurate: For each target, whether the last iterate looked accurate.
        drift: The curvature's mean relative change since a method last looked, if it tracks that.
    """

    point: Point
    curvature: Array
    step: Array
    stuck: Array
    accurate: Array
    drift: Array | float = 0.0

    @property
    def confirming(self) -> Array:
        """Whether this iterate may end the loop."""
        return self.accurate.all()


class Proposal(NamedTuple):
    """A method's answer.

    Attributes:
        point: The given point, perhaps moved along directions that change no margin.
        error: An estimate of x − x*, which may end the loop only if it is `reliable`.
        passes: Passes over the features that the proposal took.
        blur: How far rounding in the gradient may move the minimiser, for residuals of size one.
    """

    state: Any
    point: Point
    direction: Array
    error: Array
    reliable: Array
    passes: Array
    effective_dimension: Array
    status: Array
    blur: Array | None = None


class Method(Protocol):
    def init(self) -> Any: ...

    def propose(self, state: Any, situation: Situation) -> Proposal: ...

    def search(self, line: Line, newton_size: Array) -> Array: ...


class Progress(NamedTuple):
    x: Array
    margins: Array
    step: Array
    passes: Array
    status: Array
    effective_dimension: Array
    history: History


class _Carry(NamedTuple):
    progress: Progress
    state: Any
    stuck: Array
    accurate: Array
    excess: Array
    may_end: Array
    suspect: Array
    finished: Array


def descend(
    objective: Objective,
    criteria: Criteria,
    method: Method,
    start: Progress,
    last_step: int | Array,
) -> Progress:
    """Iterates until the error is below `tol`.

    Rounding can flatter one iterate, so it takes two accurate ones in a row, or one that is as
    far below `tol` as the steps before it predicted.
    """

    def iterate(carry: _Carry) -> _Carry:
        x, margins, step, passes, _, _, history = carry.progress
        confirming = carry.accurate.all()
        # Updating the margins saves a pass a step, but the verdict must not rest on their drift.
        margins = control.cond(carry.may_end, lambda: objective.rows.matvec(x), lambda: margins)
        curvature = objective.curvature(margins)
        situation = Situation(
            objective.evaluate(x, margins), curvature, step, carry.stuck, carry.accurate
        )
        proposal = method.propose(carry.state, situation)
        point, direction = proposal.point, proposal.direction
        line = Line(objective, point, direction, objective.rows.matvec(direction))
        verdict = criteria.assess(line, curvature, proposal.error, proposal.blur)

        accurate = verdict.accurate.all() & (proposal.status == 0)
        is_last = step >= last_step
        as_predicted = carry.may_end & (verdict.excess <= _DECISIVE)
        converged = accurate & proposal.reliable
        converged &= confirming | as_predicted | (step == 0) | is_last
        broke_down = jnp.isin(proposal.status, np.array(_BREAKDOWNS, np.int32))
        status = first_failure(
            fail_if(verdict.unbounded | (carry.suspect & broke_down), Status.NO_MINIMIZER),
            proposal.status,
            fail_if(is_last & ~converged, Status.MAX_STEPS),
        )
        finished = converged | (status != 0)
        # Along a direction that the data lacks, the search would blow rounding error up into x.
        longest = jnp.where(verdict.accurate, _LONGEST_POLISH, linalg.epsilon(x.dtype) ** (-1 / 3))
        size = jnp.minimum(method.search(line, verdict.newton_size), longest.astype(x.dtype))
        size = jnp.where(finished, 0, size)
        moves = size[None, :] > 0
        progress = Progress(
            jnp.where(moves, point.x + size[None, :] * direction, point.x),
            jnp.where(moves, margins + size[None, :] * line.velocity, margins),
            step + ~finished,
            passes + proposal.passes + jnp.where(carry.may_end, 3, 2),
            status,
            proposal.effective_dimension,
            history.record(step, point.x, point.value.sum(), point.gradient, size.mean()),
        )
        stuck = jnp.any((size == 0) & ~verdict.accurate)
        suspect = carry.suspect | verdict.nearly_unbounded
        may_end = verdict.accurate.all() | (verdict.excess**2 < _DECISIVE * carry.excess)
        return _Carry(
            progress,
            proposal.state,
            stuck,
            verdict.accurate,
            verdict.excess,
            may_end,
            suspect,
            finished,
        )

    no, inaccurate = jnp.array(False), jnp.zeros(start.x.shape[1], bool)
    excess = jnp.zeros_like(criteria.tol)
    carry = _Carry(start, method.init(), no, inaccurate, excess, no, no, start.status != 0)
    return control.while_loop(lambda carry: ~carry.finished, iterate, carry).progress
