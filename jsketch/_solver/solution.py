"""What the solver returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import linalg, pytree, status


@pytree
class History:
    """One entry for the start and one for each of `max_steps` steps.

    Past `num_steps`, the entries repeat the last point and the step size is zero.

    Attributes:
        objective: The objective at each iterate.
        gradient_norm: The Euclidean norm of its gradient.
        step_size: The step taken from each iterate; with several targets, their mean.
        x: The iterates, with `keep_iterates=True`.
    """

    objective: Array
    gradient_norm: Array
    step_size: Array
    x: Array | None = None

    @classmethod
    def starting_at(cls, x: Array, value: Array, max_steps: int, keep_iterates: bool) -> "History":
        """What stands if the start is refused; no gradient is known then."""
        zeros = jnp.zeros(max_steps + 1, x.dtype)
        iterates = jnp.broadcast_to(x, (max_steps + 1, *x.shape)) if keep_iterates else None
        return cls(zeros + value, zeros + jnp.inf, zeros, iterates)

    def record(
        self, step: Array, x: Array, value: Array, gradient: Array, size: Array
    ) -> "History":
        # Every step is downhill, but near the minimum rounding in the sum can hide that.
        value = jnp.where(step > 0, jnp.minimum(value, self.objective[step - 1]), value)
        return History(
            self.objective.at[step].set(value),
            self.gradient_norm.at[step].set(jnp.sqrt(linalg.sums(gradient.ravel() ** 2)[0])),
            self.step_size.at[step].set(size),
            None if self.x is None else self.x.at[step].set(x),
        )

    def finish(self, num_steps: Array, shape: tuple[int, ...]) -> "History":
        steps = jnp.minimum(jnp.arange(len(self.objective), dtype=jnp.int32), num_steps)
        iterates = None if self.x is None else self.x[steps].reshape(-1, *shape)
        return History(self.objective[steps], self.gradient_norm[steps], self.step_size, iterates)


@pytree
class Solution(status.Result):
    """The result of `solve`.

    Attributes:
        x: The minimiser if `ok`, and otherwise the best point found.
        num_steps: How many steps were taken.
        num_passes: How many times the solver read all the features, not counting what a given
            sketch reads. A sample of the rows counts as its share of a pass.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
        history: The objective, gradient norm and step size along the way.
    """

    x: Array
    num_steps: Array
    num_passes: Array
    status: Any
    history: History
    _effective_dimension: Array  # For messages; zero if unknown.

    def _explain(self, code: status.Status) -> str:
        return status.explain(code, self._effective_dimension)
