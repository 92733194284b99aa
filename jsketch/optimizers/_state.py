"""What the optimizers carry between updates, and what they report."""

import collections
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._runtime import Status, status

_ADAPT = "or newton_sketch, which adapts its damping."
# Where the usual message speaks of arguments that the optimizers lack.
_MESSAGES = {
    Status.NONFINITE_INPUT: "grads, params, the batch or the loss on it has NaN or inf, or values "
    "whose squares overflow. The update is zero.",
    Status.NEGATIVE_INPUT: "l2, damping, local_l2 and probabilities must not be negative.",
    Status.SKETCH_TOO_SMALL: "The update was damped until the sketch could bear it. Use a larger "
    f"sketch, more damping, {_ADAPT}",
    Status.SINGULAR_SKETCH: "A worker's system was singular, and the update was damped until it "
    f"was not. Use a positive l2 or damping, {_ADAPT}",
    Status.LINE_SEARCH_FAILED: "No step along the direction lowers the objective. Check that grads "
    "is the gradient of mean(loss) + (l2/2)‖params‖² on this batch, with the optimizer's own l2. "
    "If it is, training has stopped at a kink of the model or the loss.",
}


class NewtonSketchState(NamedTuple):
    """The state of every optimizer. Every leaf is a plain array, so any checkpointer takes it.

    Attributes:
        count: The number of updates so far.
        key: The random key's raw data. It and `count` decide an update's draws.
        workers: One entry a worker. `optax.inject_hyperparams` traces `num_workers`, which
            then reaches `update` only as this shape. `scale_by_direct_newton_sketch` clears
            them while it cannot judge divergence, since a new field would break stored states.
        status: The last update's `jsketch.Status` code. Every update is finite whatever it is.
        effective_dimension: The workers' d_λ, or their estimate of it.
        damping: What the last update added to `l2`.
        step_size: The share of its step that `newton_sketch` last took; otherwise None.
        search_damping: The Levenberg-Marquardt damping that the next direct update starts from.
        past_steps: The latest direct steps, flattened, as columns. The last sums all older ones.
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
        return jnp.asarray(self.status == Status.OK)

    def check(self) -> Self:
        """Returns the state, or raises `RuntimeError` with the cause and the remedy."""
        result = _Outcome()
        result.status = self.status
        result.check()
        return self


# Flax restores a named tuple only into one with the same fields, so the class above gains none.
_AdaptiveFields = collections.namedtuple("_AdaptiveFields", [*NewtonSketchState._fields, "carry"])  # type: ignore[misc]


class AdaptiveState(_AdaptiveFields, NewtonSketchState):  # type: ignore[misc]
    """With what the adaptive update carries from one step to the next."""

    __slots__ = ()


def require_state(state: Any, is_direct: bool, num_parameters: int) -> None:
    if not hasattr(state, "workers"):
        raise TypeError(f"state must come from this optimizer's init, got {type(state).__name__}.")
    if isinstance(state, AdaptiveState) == is_direct:
        found, name = (
            ("usual", "newton_sketch") if is_direct else ("direct", "direct_newton_sketch")
        )
        raise TypeError(
            f"state is that of the {found} update. Continue it with {name} or scale_by_{name}, "
            "or call this optimizer's init."
        )
    steps = state.past_steps if is_direct else state.carry.last_step
    if steps is not None and len(steps) != num_parameters:
        raise ValueError(
            f"state was made for {len(steps):,} parameters, but params has {num_parameters:,}. "
            "Call init with these params."
        )


class _Outcome(status.Result):
    def _explain(self, code: Status) -> str:
        return f"{code.name}: {_MESSAGES.get(code, code.message)}"
