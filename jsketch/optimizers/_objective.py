"""The caller's model, loss and batch, as functions of one flat vector of parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jsketch._linalg import Outer, ops
from jsketch._runtime import Status, checks, fail_if, first_failure
from jsketch.optimizers._outer_products import with_outer_products


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A static argument of `jit` that compares by identity, so any callable will do."""

    predict: Callable[[Any, Any], Any]
    loss: Callable[[Any, Any], Array]

    def __hash__(self) -> int:
        return hash((id(self.predict), id(self.loss)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (
            self.predict is other.predict and self.loss is other.loss
        )


def require_parameters(params: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        is_array = isinstance(leaf, float) or hasattr(leaf, "dtype")
        if not (is_array and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)):
            raise TypeError(
                f"params must hold real floating-point arrays, but params"
                f"{jax.tree_util.keystr(path)} is {getattr(leaf, 'dtype', type(leaf).__name__)}. "
                "Keep anything else inside predict, as with equinox.partition."
            )
    if not sum(map(np.size, jax.tree.leaves(params))):
        raise ValueError("params has no entries: pass the model's parameters.")


def flatten(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """One vector in the working precision, and the way back to the tree's shapes and types."""
    flat, unravel = ravel_pytree(tree)
    working = flat.astype(checks.working_dtype(flat.dtype))
    return working, lambda vector: unravel(vector.astype(flat.dtype))


class BatchObjective:
    """mean(loss) + (l2/2)‖x‖² near the flat parameters `x`, with the outputs as a matrix [n, k].

    Attributes:
        starts: Where each array of parameters begins in `x`.
        trains: For each entry of `x`, whether its array does. The others have no derivatives.
    """

    def __init__(self, model: Model, params: Any, batch: tuple[Any, Any], l2: Array) -> None:
        self._model, self._params, self.batch = model, params, batch
        self._inputs, self._targets = batch
        self.x, self._unflatten = flatten(params)
        self.starts = np.cumsum([0, *map(jnp.size, jax.tree.leaves(params))])[:-1]
        self.trains = jnp.ones(len(self.x), bool)
        self.l2 = l2.astype(self.x.dtype)
        self.num_examples = _count_examples(self._inputs)
        outputs = _output_shapes(model, params, self._inputs)
        self._output_specs, self._output_structure = jax.tree.flatten(outputs)
        self._widths = [math.prod(spec.shape[1:]) for spec in self._output_specs]
        self.num_outputs = sum(self._widths)
        self._require_shapes(params, outputs)
        leaves = jax.tree.leaves((params, outputs))
        self.epsilon = max(ops.epsilon(leaf.dtype) for leaf in leaves)

    def arrays(self, vector: Array) -> list[Array]:
        """A flat vector, in the shapes of the parameters."""
        pairs = zip(jnp.split(vector, self.starts[1:]), jax.tree.leaves(self._params), strict=True)
        return [part.reshape(jnp.shape(leaf)) for part, leaf in pairs]

    def outputs(self, x: Array, examples: Array | None = None) -> Array:
        """Of the whole batch, or of the given examples alone."""
        x = jnp.where(self.trains, x, lax.stop_gradient(x))
        return self._predict(self._unflatten(x), examples)

    def _predict(self, params: Any, examples: Array | None) -> Array:
        inputs, count = self._inputs, self.num_examples
        if examples is not None:
            inputs, count = jax.tree.map(lambda leaf: leaf[examples], inputs), len(examples)
        leaves = jax.tree.leaves(self._model.predict(params, inputs))
        return jnp.concatenate([leaf.reshape(count, -1).astype(self.x.dtype) for leaf in leaves], 1)

    def gradient_blocks(self, example: Array, combination: Array) -> list[Array | Outer]:
        """Of combination · (the example's outputs), flattened, for each array of parameters."""

        def gradients(params: Any, example: Array, combination: Array) -> list[Array]:
            _, pull_back = jax.vjp(lambda params: self._predict(params, example[None])[0], params)
            return jax.tree.leaves(pull_back(combination))

        found = with_outer_products(gradients, self._params, example, combination)
        blocks = [block if isinstance(block, Outer) else jnp.ravel(block) for block in found]

        def if_trains(block: Any, start: int) -> Any:
            return jax.tree.map(lambda part: jnp.where(self.trains[start], part, 0), block)

        blocks = list(map(if_trains, blocks, self.starts))
        return jax.tree.map(lambda array: array.astype(self.x.dtype), blocks)

    def on_free(self, loss_gradient: Array, given: Array) -> tuple[Array, Array]:
        """The objective's gradient in the entries that the caller has not masked, and those."""
        gradient = loss_gradient + self.l2 * self.x
        free = self.trains & ((given != 0) | (gradient == 0))
        return jnp.where(free, gradient, 0), free

    def losses(self, outputs: Array) -> Array:
        """Terms that sum to the mean loss."""
        parts = jnp.split(outputs, np.cumsum(self._widths)[:-1], axis=1)
        leaves = [
            part.reshape(spec.shape).astype(spec.dtype)
            for part, spec in zip(parts, self._output_specs, strict=True)
        ]
        losses = self._model.loss(jax.tree.unflatten(self._output_structure, leaves), self._targets)
        return losses.ravel().astype(outputs.dtype) / losses.size

    def slopes(self, outputs: Array) -> Array:
        """The mean loss's gradient in the outputs."""
        return jax.grad(lambda outputs: self.losses(outputs).sum())(outputs)

    def input_status(self, *given: Array, damping: Array | None) -> Array:
        least = self.l2 if damping is None else jnp.minimum(self.l2, damping)
        given += (self.l2 if damping is None else self.l2 + damping,)
        is_finite = jnp.isfinite(jnp.concatenate([array.ravel() for array in given])).all()
        return first_failure(
            fail_if(~is_finite, Status.NONFINITE_INPUT), fail_if(least < 0, Status.NEGATIVE_INPUT)
        )

    def examples_interact(self) -> Array:
        """Whether the first example's outputs change with its company."""
        last = self.num_examples - 1
        groups = np.clip([[0, 1, 2], [0, last - 2, last]], 0, last).astype(np.int32)
        # As turns of one loop, both run the same code and round alike.
        one, other = lax.map(lambda group: self._predict(self._params, group)[0], groups)
        tolerance = min(64 * self.epsilon, self.epsilon**0.5)
        return jnp.abs(one - other).max() > tolerance * jnp.abs(one).max()

    def _require_shapes(self, params: Any, outputs: Any) -> None:
        n, specs = self.num_examples, self._output_specs
        if not self.num_outputs or not all(
            spec.shape[:1] == (n,) and jnp.issubdtype(spec.dtype, jnp.floating) for spec in specs
        ):
            raise ValueError(
                f"predict must return floating-point outputs with one row for each of the {n} "
                f"examples, got {[(spec.shape, spec.dtype.name) for spec in specs]}. For a model "
                "of one example, use jax.vmap."
            )
        first = jax.tree.map(lambda leaf: leaf[:1], self._inputs)
        alone = jax.tree.leaves(jax.eval_shape(self._model.predict, params, first))
        if [spec.size for spec in alone] != self._widths:
            raise ValueError(
                "predict must work on any part of the batch, but for one example it returned "
                f"shapes {[spec.shape for spec in alone]}. Pass all per-example data in inputs."
            )
        losses = jax.eval_shape(self._model.loss, outputs, self._targets)
        if losses.shape[:1] != (n,) or losses.size > n * self.num_outputs:
            raise ValueError(
                f"loss must return one value per example, shape ({n},), got shape {losses.shape}. "
                "Leave out the mean, and check that outputs and targets do not broadcast."
            )


def _output_shapes(model: Model, params: Any, inputs: Any) -> Any:
    try:
        return jax.eval_shape(model.predict, params, inputs)
    except Exception as error:
        parts = jax.tree.leaves(params, is_leaf=lambda part: isinstance(part, optax.MaskedNode))
        if not any(isinstance(part, optax.MaskedNode) for part in parts):
            raise
        raise TypeError(
            "predict needs all of params, but optax.masked, partition and selective_transform hide "
            "some from the optimizer. Write optax.chain(optax.freeze(mask), optimizer) instead, "
            "where mask is True for the arrays to leave alone."
        ) from error


def _count_examples(inputs: Any) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(inputs)]
    leading = {shape[:1] for shape in shapes}
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(
            "Every array in the batch's inputs must have the same, non-empty first axis of "
            f"examples, got shapes {shapes}. Keep what the examples share inside predict."
        )
    return shapes[0][0]
