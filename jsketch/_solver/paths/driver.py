"""The stages of a path: from the largest l2 down, each point starting from the one before."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import Origin
from jsketch._runtime import Memo, Status
from jsketch._solver import costs, program
from jsketch._solver.paths import decompositions
from jsketch._solver.paths.held_out import HeldOut, Leverages
from jsketch._solver.paths.ridge import RidgePath
from jsketch._solver.settings import Settings
from jsketch._solver.solution import History, Solution
from jsketch._solver.stages import Descent, Shared, Start
from jsketch.problems import Objective, Output, Problem, Stages, in_stages, point_shape

# Of a decomposition and its checks, to share among the points. Leaving out takes one more each.
_DECOMPOSITION_PASSES = 9


class Points(NamedTuple):
    """Each leaf leads with the values of l2, in the caller's order.

    Attributes:
        met_tol: Where a point is `ok`, the `tol` that it meets. A decomposition may pass its aim.
    """

    solution: Solution
    held_out: HeldOut | None
    met_tol: Array


class _Trail(NamedTuple):
    """The last two points."""

    x: Array
    l2: Any
    earlier_x: Array
    earlier_l2: Any

    def extended(self, l2: Array, xp: Any) -> Array:
        """Along their secant in log l2, by no more than the way between them."""
        with np.errstate(all="ignore"):
            share = xp.log(self.l2 / l2) / xp.log(self.earlier_l2 / self.l2)
            return self.x + xp.fmin(xp.fmax(share, 0), 1) * (self.x - self.earlier_x)


def follow(key: Array, problem: Problem, settings: Settings, l2s: Array) -> tuple[Points, Origin]:
    def drive(stages: Stages, key: Array, settings: Settings, l2s: Array) -> tuple[Points, Origin]:
        # The problem's own l2 is not used, and must not fail the checks.
        unit = stages.with_l2(stages.numpy.ones_like(l2s[0]))
        first = Descent(unit, key, settings, point_shape(problem), None)
        path = _Path(first, problem, settings, l2s)
        rows = stages.rows
        side = rows.rank_bound if decompositions.is_dual(rows) else rows.num_columns
        if not (problem._loss.is_quadratic and costs.can_decompose(side, rows.dtype)):
            return path.by_descent(None), first.start.origin
        direct, is_accurate = path.by_decomposition()
        points = stages.cond(
            is_accurate.all(), lambda: direct, lambda: path.by_descent((direct, is_accurate))
        )
        return points, first.start.origin

    return in_stages(drive, problem, key, settings, l2s)


@dataclasses.dataclass(frozen=True)
class _Path:
    first: Descent
    problem: Problem
    settings: Settings
    l2s: Array

    def by_decomposition(self) -> tuple[Points, Any]:
        """Also which points are accurate."""
        stages, count, holds_out = self.first.stages, len(self.l2s), self.settings.leave_one_out
        static = {"shape": point_shape(self.problem), "leave_one_out": holds_out}
        static["keeps_residuals"] = self.settings.keeps_residuals
        found = stages(_decompose, self.first.start, self.l2s, **static).report
        xp, dtype = stages.numpy, self.l2s.dtype
        is_accurate, value, gradient_norm, met_tol = stages.read(
            (found.is_accurate, found.value, found.gradient_norm, found.met_tol)
        )
        steps = xp.zeros((count, self.settings.max_steps + 1), dtype)
        history = History(steps + value[:, None], steps + gradient_norm[:, None], steps)
        passes = steps[:, 0] + (_DECOMPOSITION_PASSES / count + holds_out)
        zeros = xp.zeros(count, np.int32)
        solution = Solution(found.x, zeros, passes, zeros, history, steps[:, 0])
        return Points(solution, found.held_out, met_tol), is_accurate

    def by_descent(self, direct: tuple[Points, Any] | None) -> Points:
        """`direct` has a start for each point, and says which need nothing more."""
        first, settings, stages = self.first, self.settings, self.first.stages
        xp, direct = stages.numpy, direct and stages.read(direct)
        attempts = program.own_attempts(stages, self.problem, settings, rows_stay=True)
        memo, state = program.shared_along_path(first, attempts)
        leverages = stages(_prepare_leverages, first.start).own if settings.leave_one_out else None

        def hold_out(stages: Stages, x: Array, known: HeldOut | None) -> HeldOut | None:
            def afresh() -> HeldOut:
                own, keeps = (first.start, leverages), settings.keeps_residuals
                return stages.read(stages(_hold_out, own, x, keeps_residuals=keeps).report)

            if known is not None:
                return stages.cond(known.is_reliable, lambda: known, afresh)
            return afresh() if settings.leave_one_out else None

        def step(last: tuple[_Trail, Any], index: Array) -> tuple[tuple[_Trail, Any], Points]:
            (trail, state), l2 = last, self.l2s[index]
            given, is_accurate = jax.tree.map(lambda leaf: leaf[index], direct) or (None, False)

            def solve() -> tuple[Any, Points]:
                guess = given.solution.x if given else trail.extended(l2, xp)
                descent = first.moved_to(l2, trail.x, guess)
                end = program.in_turn(
                    descent, attempts, settings.last_step, shared=Shared(memo, state)
                )
                found = dataclasses.replace(end.solution, history=descent.history(end.solution))
                held_out = hold_out(descent.stages, found.x, given.held_out if given else None)
                return end.state, Points(stages.read(found), held_out, settings.tol)

            ended, point = (
                stages.cond(is_accurate, lambda: (state, given), solve) if given else solve()
            )
            return (_Trail(point.solution.x, l2, trail.x, trail.l2), ended), point

        order, zeros = xp.argsort(-self.l2s), xp.zeros(point_shape(self.problem), self.l2s.dtype)
        far = xp.full_like(self.l2s[0], xp.inf)
        points = stages.scan(step, (_Trail(zeros, far, zeros, far), state), order)
        return jax.tree.map(lambda leaf: leaf[xp.argsort(order)], points)


def _decompose(
    objective: Objective, start: Start, l2s: Array, *, shape: tuple[int, ...], **wanted: bool
) -> Output:
    found = RidgePath(objective.centered(start.origin), start.criteria, l2s).solve(**wanted)
    x = found.x.reshape(len(l2s), *shape)
    return Output(report=found._replace(x=x, is_accurate=found.is_accurate & (start.status == 0)))


def _prepare_leverages(objective: Objective, start: Start) -> Output:
    memo: Memo = {}
    space = Leverages(objective.centered(start.origin), memo).space
    return Output(memo, fell_short=jnp.array(False) if space is None else ~space.resolves(0.0))


def _hold_out(
    objective: Objective, own: tuple[Start, Memo], x: Array, *, keeps_residuals: bool
) -> Output:
    start, memo = own
    x = start.origin.to_centered(x.reshape(objective.center.shape))
    found = Leverages(objective.centered(start.origin), dict(memo)).held_out(x)
    found = found if keeps_residuals else found._replace(residuals=None)
    return Output(report=found, fell_short=~found.is_reliable)


def solution_of(points: Points, xp: Any) -> Solution:
    """With the mean held-out loss. Where a point has failed that is infinite, so none is chosen."""
    solution, held_out, _ = points
    if held_out is None:
        return solution
    losses, is_reliable, code = (
        xp.asarray(a) for a in (held_out.losses, held_out.is_reliable, solution.status)
    )
    code = xp.where((code == 0) & ~is_reliable, np.int32(Status.ILL_CONDITIONED), code)
    loss = xp.where(code == 0, losses.sum(axis=1), xp.inf).astype(losses.dtype)
    return dataclasses.replace(solution, status=code, leave_one_out_loss=loss)
