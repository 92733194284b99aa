"""The solver's stages: check the start, prepare a method, and take steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import Memo, Status, control, first_failure, ok, status
from jsketch._matrix import Origin, rounds
from jsketch._model import Classes, Objective, Output, Softmax, Stages, as_columns
from jsketch._solver import descent
from jsketch._solver.descent import Progress
from jsketch._solver.methods import Builder, Context
from jsketch._solver.settings import Settings
from jsketch._solver.solution import History, Solution
from jsketch._solver.stopping import Criteria

# From the steps so far and the last gradient norm, to how many steps to take before the next call.
Watcher = Callable[[int, float], int]

# Outside `jit` the history leaves the device in windows, so no program depends on `max_steps`.
_WINDOW_STEPS, _WINDOW_ENTRIES = 128, 2**20


class End(NamedTuple):
    """Where a method stopped. The solution's history is the last window."""

    progress: Progress
    solution: Solution


class _Start(NamedTuple):
    origin: Origin
    criteria: Criteria
    status: Array


class _Inputs(NamedTuple):
    key: Array
    ensemble: Any
    classes: Classes | None
    last_step: Array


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
        self.start, self._first = stages(
            _start,
            None,
            settings.tol,
            settings.x0,
            settings.classes,
            may_discard_x0=settings.accelerated and settings.x0 is not None,
            window=self._window,
            keep_iterates=settings.keep_iterates,
        ).own

    def run(self, builder: Builder, last_step: Any, after: End | None = None) -> End:
        """From the start, or from where another method gave up."""
        return self._run(builder, last_step, after, thorough=True)

    def run_briefly_first(self, builder: Builder, last_step: Any, after: End | None = None) -> End:
        """A factor's higher precisions are much of the compile time, so they wait until needed."""
        if self.stages.is_compiled:
            end = self._run(builder, last_step, after, thorough=False)
            if self.stages.read(end.solution.status) != Status.ILL_CONDITIONED:
                return end
        return self._run(builder, last_step, after, thorough=not control.leaves_out("precisions"))

    def _run(self, builder: Builder, last_step: Any, after: End | None, thorough: bool) -> End:
        stages, settings = self.stages, self._settings
        inputs = _Inputs(self._key, settings.ensemble, settings.classes, last_step)
        method = {"builder": builder, "thorough": thorough}
        own = self.start, after.progress if after else self._first
        memo, carry = stages(_prepare, own, inputs, resumes=after is not None, **method).own

        def steps(carry: descent.Carry, pause: Any) -> Output:
            own = self.start, memo, carry
            return stages(_steps, own, inputs, pause, shape=self._shape, **method)

        if not stages.is_compiled:
            carry, (solution, _), _ = steps(carry, None)
            return End(carry.progress, solution)
        step, finished = int(stages.read(after.solution.num_steps)) if after else 0, False
        stride = 1 if self._watcher else self._window
        while not finished:
            index = step // self._window
            pause = np.int32(min(step + stride, (index + 1) * self._window))
            carry, (solution, finished), _ = steps(carry, pause)
            finished, step, history = stages.read((finished, solution.num_steps, solution.history))
            step, self._windows[index] = int(step), history
            if self._watcher:
                stride = self._watcher(
                    step, history.gradient_norm[(step + finished - 1) % self._window]
                )
        return End(carry.progress, solution)

    def history(self, solution: Solution) -> History:
        stages, length = self.stages, self._settings.max_steps + 1
        windows = [self._windows[index] for index in sorted(self._windows)] or [solution.history]
        history = jax.tree.map(lambda *parts: stages.numpy.concatenate(parts), *windows)
        steps = stages.numpy.arange(length, dtype=np.int32)
        return history._at(
            stages.numpy.minimum(steps, stages.read(solution.num_steps)), self._shape
        )


def _posed(objective: Objective, classes: Classes | None, origin: Origin | None) -> Objective:
    objective = objective.centered(origin)
    return Softmax.of(objective, classes) if classes else objective


@rounds.fused
def _start(
    objective: Objective,
    _: None,
    tol: Array,
    x0: Array | None,
    classes: Classes | None,
    *,
    may_discard_x0: bool,
    window: int,
    keep_iterates: bool,
) -> Output:
    objective = _posed(objective, classes, None)
    origin, criteria = objective.origin, Criteria.of(objective, tol)
    x = origin.to_centered(jnp.zeros_like(objective.center))
    margins = jnp.zeros_like(objective.targets) - origin.targets
    cold = (x, margins)
    if x0 is not None:
        x = origin.to_centered(classes.centered(x0) if classes else as_columns(x0))
        margins = objective.rows.matvec(x)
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
    passes = jnp.full((), 1 + (x0 is not None), x.dtype)
    progress = Progress(x, margins, jnp.int32(0), passes, code, passes * jnp.nan, history)
    return Output((_Start(origin, criteria, code), progress))


def _context(
    objective: Objective, start: _Start, inputs: _Inputs, memo: Memo, thorough: bool
) -> Context:
    objective, squares = (
        _posed(objective, inputs.classes, start.origin),
        start.criteria.column_squares,
    )
    return Context(
        inputs.key, objective, inputs.ensemble, inputs.last_step, squares, memo, thorough
    )


def _prepare(
    objective: Objective,
    own: tuple[_Start, Progress],
    inputs: _Inputs,
    *,
    builder: Builder,
    thorough: bool,
    resumes: bool,
) -> Output:
    start, progress = own
    context = _context(objective, start, inputs, {}, thorough)
    method, progress = builder(context), progress._replace(status=ok()) if resumes else progress
    if (x := method.start_from(progress.x)) is not None:
        x = jnp.where(progress.status == 0, x, progress.x)
        progress = progress._replace(x=x, margins=context.objective.rows.matvec(x))
    fell_short = first_failure(progress.status, method.status) == Status.ILL_CONDITIONED
    return Output(
        (context.memo, descent.begin(context.objective, method, progress)), None, fell_short
    )


def _steps(
    objective: Objective,
    own: tuple[_Start, Memo, descent.Carry],
    inputs: _Inputs,
    pause: Array | None,
    *,
    builder: Builder,
    thorough: bool,
    shape: tuple[int, ...],
) -> Output:
    start, memo, carry = own
    context = _context(objective, start, inputs, memo, thorough)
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
