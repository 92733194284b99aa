"""The public functions for d_λ and the leverage scores."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsketch._linalg import BY_ROW, SAME, leverage
from jsketch._runtime import compilation, device, status, transforms
from jsketch.problems import Objective, Problem, features_only, padded, placed, run


def effective_dimension(features: Any, l2: ArrayLike) -> Array:
    """The effective dimension d_λ = tr(AᵀA (AᵀA + λI)⁻¹) of the features A, for λ = `l2`.

    It counts the directions in which the data outweighs the penalty, and is the rank at λ = 0.
    A sketch needs more than d_λ rows. Under `jit`, bad input gives NaN.

    Examples:
        >>> round(float(effective_dimension([[1.0, 0.0], [0.0, 3.0]], 1.0)), 4)
        1.4
    """
    return _leverage(features_only(features, l2), "dimension")


def leverage_scores(features: Any, l2: ArrayLike) -> Array:
    """The ridge leverage score aᵢᵀ(AᵀA + λI)⁻¹aᵢ of each row aᵢ of the features, for λ = `l2`.

    The scores are between 0 and 1, and sum to d_λ. Under `jit`, bad input gives NaN.
    """
    return _leverage(features_only(features, l2), "scores")


def _leverage(problem: Problem, field: str) -> Array:
    small = problem if compilation.is_traced(problem) else padded(problem)
    value = status.unwrap(*_compiled(small, field=field))
    if field == "scores" and small is not problem:
        return placed(device.at_hand(value)[: problem._features.shape[0]], problem)
    return value


def _exact_leverage(problem: Problem, *, field: str) -> tuple[Array, Array]:
    def on_device(objective: Objective) -> tuple[Array, Array]:
        found = leverage.exact_leverage(objective.rows.weighted(objective.weights), objective.l2)
        return getattr(found, field), status.first_failure(objective.input_status(), found.status)

    if field == "dimension":
        return run(on_device, problem)
    return transforms.sharing_memory(lambda p: run(on_device, p, returns=(BY_ROW, SAME)))(problem)


_compiled = compilation.jit(
    _exact_leverage, lambda found: status.may_need_fallback(np.asarray(found[1]))
)
