"""The ways to descend, each built from a `Context`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jsketch._linalg import is_wide
from jsketch._runtime import Memo
from jsketch._solver import tuning
from jsketch._solver.conjugate import ConjugateGradients
from jsketch._solver.descent import Method
from jsketch._solver.newton_sketch import NewtonSketch
from jsketch._solver.pools import Pools
from jsketch._solver.preconditioners.base import Preconditioner
from jsketch._solver.preconditioners.diagonal import Diagonal
from jsketch._solver.preconditioners.narrowed import MixedPrecision, narrowed
from jsketch._solver.preconditioners.partitioned import Partitioned
from jsketch._solver.preconditioners.sampled import Sampled
from jsketch._solver.preconditioners.sketched import Sketched
from jsketch._solver.preconditioners.wide import Wide
from jsketch._solver.stopping import Criteria
from jsketch._workers import Ensemble, checked_ensemble
from jsketch.problems import Objective
from jsketch.sketches import partition


class Context(NamedTuple):
    """
    Attributes:
        criteria: They have the objective's column squares, which the input checks have paid for.
        thorough, shares: As in `Sampled`.
    """

    key: Array
    objective: Objective
    ensemble: Ensemble | None
    last_step: Array
    criteria: Criteria
    memo: Memo
    thorough: bool
    shares: bool
    step_size: Array | None

    @property
    def column_squares(self) -> Array:
        return self.criteria.column_squares

    def pools(self) -> Pools:
        assert self.ensemble is not None
        return Pools(self.key, self.objective, self.ensemble, self.memo)

    def factor(self) -> Preconditioner:
        key, objective, thorough = self.key, self.objective, self.thorough
        if is_wide(objective.rows):
            return Wide(key, objective, thorough, self.memo, shares=self.shares)
        return Sampled(key, objective, thorough, self.column_squares, shares=self.shares)


Builder = Callable[[Context], Method]


def newton_sketch(context: Context) -> Method:
    return NewtonSketch(context.pools(), context.step_size)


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
            objective,
            MixedPrecision(objective, workers) if self.is_narrow else workers,
            self.patience,
        )


def with_diagonal(context: Context) -> Method:
    return ConjugateGradients(context.objective, Diagonal(context.key, context.objective))


def with_diagonal_while_fast(context: Context) -> Method:
    diagonal = Diagonal(context.key, context.objective)
    return ConjugateGradients(context.objective, diagonal, tuning.DIAGONAL_PATIENCE)


def with_factor(context: Context) -> Method:
    return ConjugateGradients(context.objective, context.factor())
