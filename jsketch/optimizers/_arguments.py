"""Checks on the arguments of `update`, whose messages name what the caller has to change."""

import traceback
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsketch.optimizers._objective import require_parameters

_NEEDS_BATCH = "update needs the keyword batch=(inputs, targets)"


def require_arguments(updates: Any, params: Any, batch: Any) -> None:
    if params is None:
        raise ValueError("update needs params: call update(grads, state, params, batch=...).")
    if batch is None:
        raise TypeError(f"{_NEEDS_BATCH}. {_why_no_batch()}".strip())
    if isinstance(batch, Mapping):
        raise TypeError(
            f"{_NEEDS_BATCH}, got a dict with the keys {list(batch)}. Pass the part for predict "
            "and the part for loss, or batch=(batch, batch) to give both of them the dict."
        )
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise TypeError(
            f"{_NEEDS_BATCH}, a pair, got {type(batch).__name__}{length}. Either part can be any "
            "pytree of arrays, and targets can be None."
        )
    require_parameters(params)
    shapes = [jax.tree.map(np.shape, tree) for tree in (updates, params)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(f"grads must have the shapes of params, {shapes[1]}, got {shapes[0]}.")


def _why_no_batch() -> str:
    """Two common callers drop the keyword on its way here, and only the stack tells them apart."""
    callers = [frame for frame, _ in traceback.walk_stack(None)]
    if any(frame.f_code.co_name == "apply_gradients" for frame in callers):
        return (
            "TrainState.apply_gradients passes no keywords on. Call state.tx.update(grads, "
            "state.opt_state, state.params, batch=...) and then state.replace."
        )
    if any(frame.f_code.co_qualname.startswith("MultiSteps.") for frame in callers):
        return (
            "If you passed it, optax dropped it on the way to a MultiSteps that is not outermost. "
            "Wrap that as optax.GradientTransformationExtraArgs(multi.init, multi.update)."
        )
    return ""
