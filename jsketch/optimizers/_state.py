"""What the optimizers carry between updates, and what they report."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._core import status


class NewtonSketchState(NamedTuple):
    """The state of both optimizers. Every leaf is a plain array, so any checkpointer takes it.

    Attributes:
        count: The number of updates so far.
        key: The random key's raw data. Update t draws from `fold_in(key, t)`.
        workers: One entry a worker. `optax.inject_hyperparams` traces `num_workers`, which
            then reaches `update` only as this shape.
        status: The last update's `jsketch.Status` code. Every update is finite whatever it is.
        effective_dimension: d_λ, or its estimate, for λ = `l2 + damping`.
        damping: What the last update's workers added to `l2`.
        step_size: The last line search's result. This and the rest are None without a search.
        search_damping: The Levenberg-Marquardt damping that the next update starts from.
        past_steps: The latest steps, flattened, as columns.
    """

    count: Array  # type: ignore[assignment]
    key: Array
    workers: Array
    status: Array
    effective_dimension: Array
    damping: Array
    step_size: Array | None = None
    search_damping: Array | None = None
    past_steps: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether the last update went as intended, as a boolean array."""
        return jnp.asarray(self.status == status.Status.OK)

    def check(self) -> Self:
        """Returns the state, or raises `RuntimeError` with the cause and the remedy."""
        result = status.Result()
        result.status = self.status
        result.check()
        return self
