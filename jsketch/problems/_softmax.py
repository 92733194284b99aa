"""Multinomial logistic regression, as an objective with a single column.

The k classes are coupled, so their coefficients [d, k] are flattened to [dk, 1]: steps and
convergence are then joint. A margin is one class's score less the score of the row's own class,
flattened likewise. The loss rises with each of these, as the test for a minimiser needs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import Origin, Rows, ops, rows_per_block
from jsketch._runtime import Status, fail_if, first_failure, pytree, static
from jsketch.problems._objective import Objective

T = TypeVar("T")


@pytree
class Classes:
    """Each row's class [n], of `count`. A label that is not valid is −1."""

    labels: Array
    count: int = static()

    @classmethod
    def of(cls, targets: Array, count: int) -> "Classes":
        labels = targets.astype(jnp.int32)
        is_valid = (labels == targets) & (labels >= 0) & (labels < count)
        return cls(jnp.where(is_valid, labels, -1), count)

    @property
    def own(self) -> Array:
        """[n, k], true at each row's class."""
        return self.labels[:, None] == jnp.arange(self.count, dtype=self.labels.dtype)[None, :]

    def unfold(self, flat: Array) -> Array:
        return flat.reshape(-1, self.count)

    def repeat(self, values: Array) -> Array:
        return jnp.repeat(values, self.count, axis=0)

    def summing_to_zero(self, x: Array) -> Array:
        """Adding one vector to every class changes no margin, so x is kept summing to zero."""
        x = self.unfold(x)
        return (x - x.mean(axis=1, keepdims=True)).reshape(-1, 1)


class Contrasts(Rows):
    """The nk × dk matrix from coefficients to margins. It offers products only."""

    features: Rows
    classes: Classes

    def __init__(self, features: Rows, classes: Classes) -> None:
        present = classes.repeat(features.present)
        super().__init__(
            features.matrix, present.astype(features.dtype), present, False, features.split
        )
        self.features, self.classes = features, classes

    @property
    def num_columns(self) -> int:
        return self.features.num_columns * self.classes.count

    @property
    def num_present(self) -> Any:
        return self.features.num_present

    @property
    def penalized(self) -> Array:
        return self.classes.repeat(self.features.penalized)

    def matvec(self, x: Array) -> Array:
        scores = self.features.matvec(self.classes.unfold(x))
        own = jnp.take_along_axis(scores, self.classes.labels[:, None], axis=1, mode="clip")
        return (scores - own).reshape(-1, 1)

    def local_rmatvec(self, r: Array) -> Array:
        own = self.classes.own
        rivals = jnp.where(own, 0, self.classes.unfold(r))
        by_score = jnp.where(own, -rivals.sum(axis=1, keepdims=True), rivals)
        return self.features.local_rmatvec(by_score).reshape(-1, 1)


@pytree
class Softmax(Objective):
    """Σᵢ wᵢ log Σⱼ exp(marginᵢⱼ) + (l2/2)‖x‖².

    Attributes:
        binary: A logistic objective on the same features, weights and `l2`.
    """

    binary: Objective
    classes: Classes

    @classmethod
    def of(cls, binary: Objective, classes: Classes) -> "Softmax":
        rows, weights = Contrasts(binary.rows, classes), classes.repeat(binary.weights)
        targets = classes.own.reshape(-1, 1).astype(rows.dtype)
        zeros = jnp.zeros((rows.num_columns, 1), rows.dtype)
        l2, origin = binary.l2, binary.origin
        return cls(rows, targets, weights, l2, zeros, origin, binary.loss, binary, classes)

    @property
    def features(self) -> Rows:
        return self.binary.rows

    def centered(self, origin: Origin | None = None) -> "Softmax":
        return Softmax.of(self.binary.centered(origin), self.classes)

    def with_l2(self, l2: Array) -> "Softmax":
        return dataclasses.replace(self, l2=l2, binary=self.binary.with_l2(l2))

    def canonical(self, x: Array) -> Array:
        return self.classes.summing_to_zero(x)

    def local_sums(self, terms: Callable[..., T], *by_margin: Any) -> T:
        def local(rows: Rows, weights: Array, labels: Array, *by_margin: Any) -> T:
            binary = dataclasses.replace(self.binary, rows=rows, weights=weights)
            block = Softmax.of(binary, Classes(labels, self.classes.count))
            return ops.together(ops.sums, terms(block, *by_margin))

        size = rows_per_block(4 * self.classes.count)  # It has a dozen temporaries of their size.
        by_row = self.binary.weights, self.classes.labels, *by_margin
        return self.features.sum_blocks(size, local, *by_row)

    def input_status(self, *others: Array, column_squares: Array | None = None) -> Array:
        rows, classes = self.features, self.classes
        is_missing = ~rows.any(classes.own & rows.present[:, None])
        return first_failure(
            self.binary.input_status(*others, column_squares=column_squares),
            fail_if(rows.any(rows.present & (classes.labels < 0)), Status.INVALID_TARGETS),
            # The intercept of a class with no rows would fall for ever.
            fail_if(rows.intercept & is_missing.any(), Status.NO_MINIMIZER),
        )

    def _weigh(self, per_row: Array) -> Array:
        # Repeating the weights here, and not before the solver's loop, spares an array of them.
        return self.binary._weigh(self.classes.unfold(per_row)).reshape(-1, 1)

    def _odds(self, margins: Array) -> tuple[Array, Array]:
        """Each row's largest margin [n, 1], and the odds [n, k] against that class."""
        margins = jnp.where(self.classes.own, 0, self.classes.unfold(margins))
        top = margins.max(axis=1, keepdims=True)
        return top, jnp.exp(margins - top)

    def losses(self, margins: Array) -> Array:
        """Each row's loss, at its own class. Tiny ones keep their relative accuracy."""
        (top, odds), own = self._odds(margins), self.classes.own
        rivals = jnp.where(own, 0, odds).sum(axis=1, keepdims=True)
        losses = top + jnp.log1p(rivals + jnp.expm1(-top))
        return self._weigh(jnp.where(own, losses, 0).reshape(-1, 1))

    def slopes(self, margins: Array) -> Array:
        return jnp.where(self.classes.own.reshape(-1, 1), 0, self.curvature(margins)[:, None])

    def curvature(self, margins: Array) -> Array:
        """The weighted probabilities wp; a row's Hessian is w (diag(p) − ppᵀ)."""
        _, odds = self._odds(margins)
        return self._weigh((odds / odds.sum(axis=1, keepdims=True)).reshape(-1, 1))[:, 0]

    def _deviation(self, curvature: Array, margin_direction: Array) -> Array:
        """The direction less its mean under each row's probabilities."""
        masses, margin_direction = (
            self.classes.unfold(curvature),
            self.classes.unfold(margin_direction),
        )
        mean = ops.divide(jnp.sum(masses * margin_direction, axis=1), self.binary.weights)
        return (margin_direction - mean[:, None]).reshape(-1, 1)

    def second_derivatives(self, curvature: Array, margin_direction: Array) -> Array:
        return super().second_derivatives(curvature, self._deviation(curvature, margin_direction))

    def class_curvatures(self, curvature: Array) -> Array:
        """wp(1 − p), [n, k]: the weights of the Hessian's diagonal blocks."""
        masses = self.classes.unfold(curvature)
        total = self.binary.weights[:, None]
        # 1 − p would cancel for a row's likeliest class.
        leads = masses > 0.75 * total
        others = jnp.where(leads, 0, masses).sum(axis=1, keepdims=True)
        rest = jnp.where(leads, others, total - masses)
        # Rows that still have a slope keep a trace of curvature, where it has underflowed.
        floor = ops.epsilon(masses.dtype) ** 2 * jnp.where(self.classes.own, rest, masses)
        return jnp.maximum(masses * ops.divide(rest, total), floor)

    def column_squares(self) -> Array:
        return self.classes.repeat(self.binary.column_squares())
