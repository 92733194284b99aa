"""What the estimators and `inverse_hessian` have in common: the result, and the way in."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._runtime import Status, pytree, reprs, status, transforms
from jsketch._workers.average import Average
from jsketch._workers.ensemble import Ensemble
from jsketch._workers.moments import Weights
from jsketch.problems import Objective, Problem

T = TypeVar("T")


@pytree
class Estimate(status.Result):
    """An average over workers.

    Attributes:
        value: The estimate, in the shape of `x`. NaN after any failure but `UNRELIABLE_STDERR`.
        stderr: Its standard error across workers, per coordinate. Infinite for one worker.
        effective_dimension: d_λ at this point. It is an estimate under `local_l2="adaptive"`,
            approximate leverage or Algorithm 1, and NaN where it is both unused and costly.
        local_l2: λ′; the workers' mean, if each finds its own.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
        per_worker: With `keep_workers=True`, each worker's own estimate along the first axis.
        log_weights: With `keep_workers=True`, the logarithm of each worker's weight.
    """

    value: Array
    stderr: Array
    effective_dimension: Array
    local_l2: Array
    status: Any
    per_worker: Array | None = None
    log_weights: Array | None = None
    _sufficient_size: Array | None = None
    _weights: Weights = dataclasses.field(kw_only=True)

    def _summary(self) -> dict[str, Any]:
        numbers = {
            name: reprs.number(getattr(self, name)) for name in ("effective_dimension", "local_l2")
        }
        return reprs.layout(self.value) | numbers

    def _explain(self, code: Status) -> str:
        text = status.explain(code, self.effective_dimension)
        if code != Status.UNRELIABLE_STDERR:
            return text
        return (
            f"{text} Here a size of {int(np.nanmax(np.asarray(self._sufficient_size)))} would do."
        )


def has_value(code: Any) -> Any:
    return (code == Status.OK) | (code == Status.UNRELIABLE_STDERR)


def as_estimate(found: Average, shape: tuple[int, ...]) -> Estimate:
    stands = has_value(found.status)
    value, stderr, per_worker, second_mean = jax.tree.map(
        lambda part: jnp.where(stands, part, jnp.nan).reshape(*part.shape[:-2], *shape),
        (found.value, found.stderr, found.per_worker, found.weights.second_mean),
    )
    dimension, _, local_l2 = found.regularizer
    return Estimate(
        value,
        stderr,
        dimension,
        local_l2,
        found.status,
        per_worker,
        found.log_weights,
        found.sufficient_size,
        _weights=found.weights.about(second_mean),
    )


def raising(ensemble: Ensemble) -> frozenset[Status]:
    """Whether a worker's own sketch has a root is a matter of chance, not of bad input."""
    is_adaptive = ensemble.rule == "adaptive"
    return status.BAD_INPUT if is_adaptive else status.BAD_INPUT | {Status.SKETCH_TOO_SMALL}


def transformable(
    function: Callable[[Array, Problem, Array, Ensemble], T],
) -> Callable[[Array, Problem, Array, Ensemble], T]:
    """`function`, with an ensemble that suits the caller's `vmap` or derivative."""

    def moves_rows(key: Any, problem: Any, x: bool, ensemble: Any) -> bool:
        return x or any(jax.tree.leaves(dataclasses.replace(problem, l2=False)))

    def adapted(lanes: transforms.Lanes, *args: Any, differentiates_rows: bool = False) -> T:
        key, problem, x, ensemble = args
        ensemble = dataclasses.replace(
            ensemble,
            lanes=lanes.count(),
            row_lanes=lanes.count(moves_rows),
            differentiates_rows=differentiates_rows,
        )
        return function(key, problem, x, ensemble)

    return transforms.knowing_lanes(
        adapted, lambda *flags: functools.partial(adapted, differentiates_rows=moves_rows(*flags))
    )


def at_point(objective: Objective, x: Array) -> tuple[Objective, Array, Array]:
    """The centred objective, the margins at x, and the status of the inputs.

    x itself is not centred, which makes no difference to the penalty.
    """
    objective = objective.centered()
    margins = objective.rows.matvec(objective.origin.to_centered(x))
    code = status.first_failure(
        objective.input_status(x),
        objective.start_status(x, margins),
        objective.convexity_status(margins),
    )
    return objective, margins, code
