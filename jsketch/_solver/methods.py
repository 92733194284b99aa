"""The ways to descend, each built from a `Context`, and what a factor would cost."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jsketch._core import Memo, memory
from jsketch._matrix import Rows
from jsketch._model import Objective, Softmax
from jsketch._solver import tuning
from jsketch._solver.conjugate import ConjugateGradients
from jsketch._solver.descent import Method
from jsketch._solver.multinomial import TruncatedNewton
from jsketch._solver.newton_sketch import NewtonSketch
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.preconditioners.diagonal import Diagonal
from jsketch._solver.preconditioners.narrowed import Narrowed, narrowed
from jsketch._solver.preconditioners.partitioned import Partitioned
from jsketch._solver.preconditioners.sampled import Sampled, step_cost
from jsketch._solver.preconditioners.sketched import Sketched
from jsketch._solver.preconditioners.wide import Wide
from jsketch._spectrum import is_wide, leverage
from jsketch._workers import Ensemble, Pools, checked_ensemble
from jsketch.sketches import partition


class Context(NamedTuple):
    """
    Attributes:
        column_squares: The objective's, which the input checks have paid for.
        thorough: As in `Sampled`.
    """

    key: Array
    objective: Objective
    ensemble: Ensemble | None
    last_step: Array
    column_squares: Array
    memo: Memo
    thorough: bool

    def pools(self) -> Pools:
        assert self.ensemble is not None
        return Pools(self.key, self.objective, self.ensemble, self.memo)

    def factor(self) -> Preconditioner:
        if is_wide(self.objective.rows):
            return Wide(self.key, self.objective, self.thorough, self.memo)
        return Sampled(self.key, self.objective, self.thorough, self.column_squares)


Builder = Callable[[Context], Method]


def newton_sketch(context: Context) -> Method:
    return NewtonSketch(context.pools())


def with_workers(context: Context) -> Method:
    objective, pools = context.objective, context.pools()
    if pools.ensemble.sketch._is_partition:
        workers = Partitioned(objective, pools, context.column_squares, is_last_resort=True)
        return ConjugateGradients(objective, workers)
    return ConjugateGradients(objective, Sketched(objective, pools))


@dataclasses.dataclass(frozen=True)
class Partitioning:
    """The solver's own workers. They keep the global λ, as conjugate steps need no correction."""

    num_workers: int
    size: int
    patience: int
    is_narrow: bool = False

    def __call__(self, context: Context) -> Method:
        objective = own = context.objective
        if self.is_narrow:
            own = narrowed(objective, context.memo)
        ensemble = checked_ensemble(
            partition(self.size), self.num_workers, own.rows.dtype, "global", batch_size=1
        )
        pools = context._replace(objective=own, ensemble=ensemble).pools()
        squares = context.column_squares.astype(own.rows.dtype)
        workers = Partitioned(own, pools, squares, is_last_resort=False)
        return ConjugateGradients(
            objective, Narrowed(objective, workers) if self.is_narrow else workers, self.patience
        )


def with_diagonal(context: Context) -> Method:
    return ConjugateGradients(context.objective, Diagonal(context.key, context.objective))


def with_diagonal_while_fast(context: Context) -> Method:
    diagonal = Diagonal(context.key, context.objective)
    return ConjugateGradients(context.objective, diagonal, tuning.DIAGONAL_PATIENCE)


def with_factor(context: Context) -> Method:
    return ConjugateGradients(context.objective, context.factor())


def multinomial(context: Context) -> Method:
    objective = context.objective
    assert isinstance(objective, Softmax)
    binary, count = objective.binary, objective.classes.count
    tries_diagonal = steps_before_factor(binary.rows) > 0 and not context.thorough
    if tries_diagonal or not can_factor(binary.rows, count):
        block: Preconditioner = Diagonal(context.key, binary)
    else:
        block = context._replace(
            objective=binary, column_squares=context.column_squares[::count]
        ).factor()
    return TruncatedNewton(context.key, objective, block, context.last_step)


def _factor_side(rows: Rows) -> int:
    return rows.rank_bound if is_wide(rows) else rows.num_columns


def can_factor(rows: Rows, num_factors: int = 1) -> bool:
    fits = num_factors * leverage.factor_bytes(rows) <= memory.limit()
    return fits and _factor_side(rows) <= tuning.LARGEST_FACTOR_SIDE


def steps_before_factor(rows: Rows) -> int:
    """What a factor costs in steps, if the diagonal is worth trying first; otherwise zero."""
    cost = _factor_side(rows) ** 3
    steps = cost / step_cost(rows)
    is_costly = cost > tuning.COST_WORTH_AVOIDING and steps > tuning.STEPS_WORTH_TRYING
    return math.ceil(steps) if rows.matrix.is_sparse and is_costly else 0
