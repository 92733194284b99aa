"""What a caller asks of the solver."""

from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jsketch._runtime import checks, pytree, static
from jsketch._solver import tuning
from jsketch._workers import Ensemble


@pytree
class Settings:
    """
    Attributes:
        ensemble: None where the solver does its own sketching.
        step_limit: Replaces `max_steps` as the limit, though not as the history's length.
        keeps_residuals: Of each row that a path leaves out. For unsharded rows.
    """

    tol: Array
    max_steps: int = static()
    ensemble: Ensemble | None = None
    x0: Array | None = None
    accelerated: bool = static(default=True)
    mesh: Mesh | None = static(default=None)
    keep_iterates: bool = static(default=False)
    step_limit: Array | None = None
    leave_one_out: bool = static(default=False)
    keeps_residuals: bool = static(default=False)
    step_size: Array | None = None

    @property
    def last_step(self) -> Any:
        return np.int32(self.max_steps) if self.step_limit is None else self.step_limit


def checked_tol(tol: Any, dtype: np.dtype) -> Any:
    return checks.nonnegative(
        "tol", tuning.TOLERANCE[dtype.itemsize] if tol is None else tol, dtype
    )


def checked_max_steps(max_steps: Any, method: str = "accelerated") -> int:
    steps = tuning.MAX_STEPS[method] if max_steps is None else max_steps
    return checks.count("max_steps", steps, minimum=0)
