"""What the solver returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._runtime import pytree, reprs, status


@pytree
class History:
    """A `Solution`'s record, with one entry for the start and one for each of `max_steps` steps.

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
    def starting_at(cls, x: Array, value: Array, length: int, keep_iterates: bool) -> "History":
        """What stands if the start is refused; no gradient is known then."""
        zeros = jnp.zeros(length, x.dtype)
        iterates = jnp.broadcast_to(x, (length, *x.shape)) if keep_iterates else None
        return cls(zeros + value, zeros + jnp.inf, zeros, iterates)

    def record(
        self, step: Array, x: Array, value: Array, gradient: Array, size: Array, descends: bool
    ) -> "History":
        """A history that is shorter than the run wraps round."""
        place, before = step % len(self.objective), (step - 1) % len(self.objective)
        if descends:  # Near the minimum, rounding in the sum can hide that a step went downhill.
            value = jnp.where(step > 0, jnp.minimum(value, self.objective[before]), value)
        return History(
            self.objective.at[place].set(value),
            self.gradient_norm.at[place].set(jnp.sqrt(ops.sums(gradient.ravel() ** 2)[0])),
            self.step_size.at[place].set(size),
            None if self.x is None else self.x.at[place].set(x),
        )

    def __repr__(self) -> str:
        fields = {
            name: reprs.number(value) for name, value in vars(self).items() if value is not None
        }
        return reprs.call("History", **fields)

    def _at(self, steps: Array, shape: tuple[int, ...]) -> "History":
        iterates = None if self.x is None else self.x[steps].reshape(-1, *shape)
        return History(
            self.objective[steps], self.gradient_norm[steps], self.step_size[steps], iterates
        )


@pytree
class Solution(status.Result):
    """The result of `solve`, or of `solve_path` with a leading axis on every field.

    Attributes:
        x: The minimiser if `ok`, and otherwise the last point reached.
        num_steps: How many steps were taken.
        num_passes: How many times the solver read all the features, not counting what a given
            sketch reads. A sample of the rows counts as its share of a pass.
        status: A `Status`; an int32 array of its codes under `jit` or `vmap`.
        history: The objective, gradient norm and step size along the way.
        leave_one_out_loss: From `solve_path`, if it was asked for; infinite where a point failed.
    """

    x: Array
    num_steps: Array
    num_passes: Array
    status: Any
    history: History
    _effective_dimension: Array  # For messages; zero if unknown.
    leave_one_out_loss: Array | None = None

    def _summary(self) -> dict[str, Any]:
        return reprs.layout(self.x) | {"num_steps": reprs.number(self.num_steps)}

    def _explain(self, code: status.Status) -> str:
        return status.explain(code, self._effective_dimension)
