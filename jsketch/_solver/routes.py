"""The default solver's methods for a problem, cheapest first, chosen by its shape alone."""

import dataclasses
import math
from typing import NamedTuple

from jsketch._linalg import Rows
from jsketch._solver import costs, methods, tuning
from jsketch._solver.methods import Builder, Partitioning
from jsketch._solver.preconditioners.narrowed import can_narrow
from jsketch._solver.softmax import choices
from jsketch.problems import Problem, shape_of_rows
from jsketch.sketches import affordable_rows, rows_per_worker


class Attempt(NamedTuple):
    """A method that hands over to the next if it stalls, or has had its steps.

    Attributes:
        steps: How many it may take, or None for all that there are.
        reserved: How many it leaves for the next, up to half of all.
        factors: It has higher precisions in reserve, and what it builds can serve another l2.
    """

    builder: Builder
    steps: int | None = None
    reserved: int = 0
    factors: bool = False


def attempts(rows: Rows, max_steps: int, rows_stay: bool) -> list[Attempt]:
    """
    Args:
        rows_stay: The rows are where the caller put them. If they had to be sent to their devices,
            a Gram matrix adds little to that.
    """
    diagonal, factor = Attempt(methods.with_diagonal), Attempt(methods.with_factor, factors=True)
    if not costs.can_factor(rows):
        return [*_before_the_diagonal(rows), diagonal]

    # Each cheap method may spend about what a factor would cost.
    found = []
    if cost := costs.steps_before_factor(rows):
        found.append(diagonal._replace(steps=cost, reserved=tuning.STEPS_WITH_FACTOR))
    is_spread = rows_stay and rows.num_shards > 1 and rows.num_columns > tuning.WIDEST_SENT_GRAM
    if is_spread and max_steps >= 2 * tuning.STEPS_AFTER_PARTITION:
        steps = _steps_for_a_gram_matrix(rows.num_columns)
        if workers := _partitioning(rows, steps):
            found.append(Attempt(workers, steps, tuning.STEPS_AFTER_PARTITION))
    return [*found, factor]


def softmax_attempts(rows: Rows, count: int, is_lazy: bool) -> list[Attempt]:
    """As `choices.in_order`."""
    found = choices.in_order(rows, count, is_lazy)
    return [Attempt(choice, factors=choice.kind != "diagonal") for choice in found]


def starts_cheaply(problem: Problem) -> bool:
    """Whether its first method may well leave a costlier one with no need to be compiled."""
    rows, classes = shape_of_rows(problem), problem._classes
    if classes is not None and not choices.are_cheap(rows, classes):
        return True
    return costs.steps_before_factor(rows) > 0


def _before_the_diagonal(rows: Rows) -> list[Attempt]:
    # The workers' factors are dense, and would dwarf sparse features.
    if rows.matrix.is_sparse or not (workers := _partitioning(rows, tuning.WORKERS_PATIENCE)):
        return []
    builders: list[Builder] = [methods.with_diagonal_while_fast, workers]
    if can_narrow(rows):
        builders.insert(1, dataclasses.replace(workers, is_narrow=True))
    return [Attempt(builder) for builder in builders]


def _steps_for_a_gram_matrix(d: int) -> int:
    steps = d**2 / 2 / (2 * (d + tuning.ROUND_COST))
    return max(math.ceil(steps), tuning.FEWEST_PARTITION_STEPS)


def _partitioning(rows: Rows, patience: int) -> Partitioning | None:
    """A worker for each shard if it can be afforded, or else smaller ones that cover every row."""
    shards = rows.num_shards
    in_shard = rows_per_worker(rows, shards)
    size = min(in_shard, tuning.WORKER_ROWS_PER_COLUMN * rows.num_columns)
    if shards > 1 and affordable_rows(rows, shards) >= size:
        return Partitioning(shards, size, patience)
    for size in tuning.WORKER_SIZES:
        count = shards * math.ceil(in_shard / size)
        if affordable_rows(rows, count) == rows_per_worker(rows, count):
            return Partitioning(count, size, patience)
    return None
