"""The solver's stages: check the start, prepare a method, and take steps."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Origin, rounds
from jsketch._runtime import Memo, Status, control, first_failure, ok, status
from jsketch._solver import costs, descent
from jsketch._solver.descent import Progress
from jsketch._solver.methods import Builder, Context
from jsketch._solver.settings import Settings
from jsketch._solver.solution import History, Solution
from jsketch._solver.stopping import Criteria
from jsketch.problems import Objective, Output, Stages

# Is told the steps so far and the last gradient norm.
Watcher = Callable[[int, float], None]

# Outside `jit` the history leaves the device in windows, so no program depends on `max_steps`.
_WINDOW_STEPS, _WINDOW_ENTRIES = 128, 2**20


class End(NamedTuple):
    """Where a method stopped. The solution's history is the last window.

    Attributes:
        state: On a path, what the first method ended with, here or at the last point.
    """

    progress: Progress
    solution: Solution
    state: Any = None


class Shared(NamedTuple):
    """What the first method keeps along a path: its preparation, and its last state."""

    memo: Memo | None = None
    state: Any = None


NOTHING_SHARED = Shared()


class Start(NamedTuple):
    origin: Origin
    criteria: Criteria
    status: Array


class _Inputs(NamedTuple):
    key: Array
    ensemble: Any
    last_step: Array
    step_size: Array | None = None


class Descent:
    """Runs methods on one problem, and collects their history."""

    def __init__(
        self,
        stages: Stages,
        key: Array,
        settings: Settings,
        shape: tuple[int, ...],
        watcher: Watcher | None,
    ) -> None:
        self.stages, self._key, self._settings = stages, key, settings
        self._shape, self._watcher = shape, watcher
        self._windows: dict[int, History] = {}
        self._window = settings.max_steps + 1
        if stages.is_compiled:
            entries = math.prod(shape) if settings.keep_iterates else 1
            self._window = min(max(_WINDOW_ENTRIES // entries, 2), _WINDOW_STEPS)
        self._begin(None, settings.x0, None)

    def _begin(self, known: Start | None, x0: Array | None, guess: Array | None) -> None:
        settings = self._settings
        self.start, self._first = self.stages(
            _start,
            known,
            settings.tol,
            x0,
            guess,
            may_discard_x0=settings.accelerated and x0 is not None,
            window=self._window,
            keep_iterates=settings.keep_iterates,
        ).own

    def shared(self, builder: Builder, thorough: bool) -> Shared:
        """For the first point of a path, with a blank state."""
        inputs = _Inputs(self._key, None, self._settings.last_step)
        return self.stages(_share, self.start, inputs, builder=builder, thorough=thorough).own

    def moved_to(self, l2: Array, x0: Array, guess: Array) -> "Descent":
        """For another point of a path, from the better of two starts."""
        other = copy.copy(self)
        other.stages, other._windows = self.stages.with_l2(l2), {}
        other._begin(self.start, x0, guess)
        return other

    @property
    def is_thorough_at_first(self) -> bool:
        return not (self.stages.is_compiled or control.leaves_out("precisions"))

    def run_briefly_first(
        self, builder: Builder, last_step: Any, after: End | None, shared: Shared
    ) -> End:
        """A factor's higher precisions are much of the compile time, so they wait until needed."""
        end = self.run(builder, last_step, after, shared, thorough=self.is_thorough_at_first)
        stages = self.stages
        if not stages.is_compiled or stages.read(end.solution.status) != Status.ILL_CONDITIONED:
            return end
        again = self.run(builder, last_step, after, thorough=not control.leaves_out("precisions"))
        return again._replace(state=end.state)

    def run(
        self,
        builder: Builder,
        last_step: Any,
        after: End | None = None,
        shared: Shared = NOTHING_SHARED,
        *,
        thorough: bool = True,
    ) -> End:
        """From the start, or from where another method gave up."""
        stages, settings = self.stages, self._settings
        inputs = _Inputs(self._key, settings.ensemble, last_step, settings.step_size)
        memo = shared.memo
        method = {"builder": builder, "thorough": thorough, "shares": memo is not None}
        own = (
            self.start,
            after.progress if after else self._first,
            memo,
            None if memo is None else shared.state,
        )
        prepared, carry = stages(_prepare, own, inputs, resumes=after is not None, **method).own

        def steps(carry: descent.Carry, pause: Any) -> Output:
            own = self.start, prepared if memo is None else memo, carry
            return stages(_steps, own, inputs, pause, shape=self._shape, **method)

        if stages.is_compiled:
            stride = costs.steps_between_pauses(stages.rows, self._shape, settings.ensemble)
            step, finished = int(stages.read(after.solution.num_steps)) if after else 0, False
            while not finished:
                index = step // self._window
                pause = np.int32(min(step + stride, (index + 1) * self._window))
                carry, (solution, finished), _ = steps(carry, pause)
                step, finished = self._record(index, solution, finished)
        else:
            carry, (solution, _), _ = steps(carry, None)
        return End(carry.progress, solution, shared.state if memo is None else carry.state)

    def _record(self, index: int, solution: Solution, finished: Any) -> tuple[int, bool]:
        """Keeps a window of the history, and returns the steps so far and whether they ended."""
        finished, step, history = self.stages.read((finished, solution.num_steps, solution.history))
        self._windows[index] = history
        if self._watcher:
            newest = (step + finished - 1) % self._window
            self._watcher(int(step), float(history.gradient_norm[newest]))
        return int(step), bool(finished)

    def history(self, solution: Solution) -> History:
        stages, length = self.stages, self._settings.max_steps + 1
        windows = [self._windows[index] for index in sorted(self._windows)] or [solution.history]
        history = jax.tree.map(lambda *parts: stages.numpy.concatenate(parts), *windows)
        steps = stages.numpy.arange(length, dtype=np.int32)
        return history._at(
            stages.numpy.minimum(steps, stages.read(solution.num_steps)), self._shape
        )


@rounds.fused
def _start(
    objective: Objective,
    known: Start | None,
    tol: Array,
    x0: Array | None,
    guess: Array | None,
    *,
    may_discard_x0: bool,
    window: int,
    keep_iterates: bool,
) -> Output:
    objective = objective.centered(known.origin if known else None)
    origin, criteria = objective.origin, known.criteria if known else Criteria.of(objective, tol)
    x = origin.to_centered(jnp.zeros_like(objective.center))
    margins = jnp.zeros_like(objective.targets) - origin.level
    cold = (x, margins)

    def located(given: Array) -> tuple[Array, Array]:
        centered = origin.to_centered(objective.canonical(given.reshape(objective.center.shape)))
        return centered, objective.rows.matvec(centered)

    x, margins = cold if x0 is None else located(x0)
    if guess is not None:
        other = located(guess)
        is_better = objective.value(*other) <= objective.value(x, margins)
        x, margins = control.select(is_better[None, :], other, (x, margins))
    value = objective.value(x, margins)
    code = first_failure(
        objective.input_status(x, tol, column_squares=criteria.column_squares),
        objective.start_status(x, margins),
        criteria.cone.intercept_status(objective),
    )
    if may_discard_x0:
        # A start that is worse than zero may be far out, where the curvature says nothing.
        is_worse = (objective.value(*cold) < value) & (code == 0)
        x, margins = control.select(is_worse[None, :], cold, (x, margins))
    history = History.starting_at(origin.from_centered(x), value.sum(), window, keep_iterates)
    passes = jnp.full((), (known is None) + (x0 is not None) + (guess is not None), x.dtype)
    progress = Progress(x, margins, jnp.int32(0), passes, code, passes * jnp.nan, history)
    return Output((Start(origin, criteria, code), progress))


def _context(
    objective: Objective, start: Start, inputs: _Inputs, memo: Memo, thorough: bool, shares: bool
) -> Context:
    key, ensemble, last_step, step_size = inputs
    objective = objective.centered(start.origin)
    return Context(
        key, objective, ensemble, last_step, start.criteria, memo, thorough, shares, step_size
    )


def _share(
    objective: Objective, start: Start, inputs: _Inputs, *, builder: Builder, thorough: bool
) -> Output:
    context = _context(objective.with_l2(0 * objective.l2), start, inputs, {}, thorough, True)
    method = builder(context)
    blank = control.zeros_like_result(method.init)
    return Output(Shared(context.memo, blank), None, method.status == Status.ILL_CONDITIONED)


def _prepare(
    objective: Objective,
    own: tuple[Start, Progress, Memo | None, Any],
    inputs: _Inputs,
    *,
    builder: Builder,
    thorough: bool,
    shares: bool,
    resumes: bool,
) -> Output:
    start, progress, memo, state = own
    context = _context(objective, start, inputs, dict(memo or {}), thorough, shares)
    method, progress = builder(context), progress._replace(status=ok()) if resumes else progress
    if (x := method.start_from(progress.x)) is not None:
        x = jnp.where(progress.status == 0, x, progress.x)
        progress = progress._replace(x=x, margins=context.objective.rows.matvec(x))
    fell_short = first_failure(progress.status, method.status) == Status.ILL_CONDITIONED
    state = method.resumed(state) if shares else method.init()
    carry = descent.begin(context.objective, method, progress, state)
    return Output((None if shares else context.memo, carry), None, fell_short)


def _steps(
    objective: Objective,
    own: tuple[Start, Memo, descent.Carry],
    inputs: _Inputs,
    pause: Array | None,
    *,
    builder: Builder,
    thorough: bool,
    shares: bool,
    shape: tuple[int, ...],
) -> Output:
    start, memo, carry = own
    context = _context(objective, start, inputs, memo, thorough, shares)
    objective, method = context.objective, builder(context)
    carry = descent.descend(objective, start.criteria, method, carry, inputs.last_step, pause)
    end = carry.progress
    convexity = jnp.where(start.status == 0, objective.convexity_status(end.margins), ok())
    solution = Solution(
        start.origin.from_centered(end.x).reshape(shape),
        end.step,
        end.passes,
        first_failure(convexity, end.status),
        end.history,
        jnp.nan_to_num(end.effective_dimension),
    )
    return Output(carry, (solution, carry.finished), status.may_need_fallback(end.status))
