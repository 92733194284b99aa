"""A problem as one device sees it.

Coefficients are [d, k] and margins [n, k] here, with k = 1 for a single target. The k columns
are separate problems with the same curvature, so objective values and steps have shape [k].
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jsketch._linalg import Origin, Rows, ops
from jsketch._runtime import Status, control, fail_if, first_failure, ok, pytree, static
from jsketch.problems._losses import Loss, Poisson

T = TypeVar("T")


class Point(NamedTuple):
    x: Array
    margins: Array
    value: Array
    gradient: Array


@pytree
class Objective:
    """Σᵢ wᵢ ℓ(aᵢᵀx + offsetᵢ, yᵢ) + (l2/2)‖x − center‖². A margin is aᵢᵀx, without its offset.

    Attributes:
        origin: Of the coordinates that x is in, once the objective is `centered`.
    """

    rows: Rows
    targets: Array
    weights: Array
    l2: Array
    center: Array
    origin: Origin
    loss: Loss = static()
    offsets: Array | None = dataclasses.field(default=None, kw_only=True)

    def centered(self, origin: Origin | None = None) -> "Objective":
        """The same objective about a typical row, which changes only the intercept's meaning."""
        if not self.rows.intercept:
            return self
        if origin is None:
            origin = Origin.of(self.rows, self.weights, self._fitting_margins())
        targets = self.targets - origin.level if self.loss.is_quadratic else self.targets
        rows = origin.rows(self.rows)
        return dataclasses.replace(self, rows=rows, targets=targets, origin=origin)

    def _fitting_margins(self) -> Array | None:
        """Those that fit each target, if the loss gains digits by taking a typical one out."""
        if isinstance(self.loss, Poisson):
            return jnp.log(self.targets) - self._offsets
        return self.targets if self.loss.is_quadratic else None

    @property
    def _offsets(self) -> Array:
        return jnp.zeros((), self.targets.dtype) if self.offsets is None else self.offsets

    @property
    def features(self) -> Rows:
        """The caller's, whatever matrix takes the coefficients to the margins."""
        return self.rows

    def with_l2(self, l2: Array) -> "Objective":
        return dataclasses.replace(self, l2=l2)

    def canonical(self, x: Array) -> Array:
        """Of the points with the same margins whatever the features, the one that is returned."""
        return x

    def local_sums(self, terms: Callable[..., T], *by_margin: Any) -> T:
        """The sums over the local rows of `terms(objective, *by_margin)`.

        `terms` may be given a block of the rows at a time, and must not communicate.
        """
        return ops.together(ops.sums, terms(self, *by_margin))

    def unweighted(self, function: Callable[[Array, Array], Array], margins: Array) -> Array:
        """One of the loss's functions, for each row."""
        # Ridge has taken the level off its targets instead.
        margins = margins + self.origin.level if isinstance(self.loss, Poisson) else margins
        return function(margins if self.offsets is None else margins + self.offsets, self.targets)

    def rounded_sizes(self, margins: Array) -> Array:
        """What the rounding of the loss's argument is in proportion to."""
        if self.offsets is None:
            return margins
        # Poisson's slope rounds an offset's exponential, and not its sum with the margin.
        return jnp.abs(margins) + (1 if isinstance(self.loss, Poisson) else jnp.abs(self.offsets))

    def _weigh(self, per_row: Array) -> Array:
        # A row of zero weight is dropped even where its loss is infinite.
        counts = self.rows.present[:, None] | jnp.isfinite(per_row)
        return self.weights[:, None] * jnp.where(counts, per_row, 0)

    def losses(self, margins: Array) -> Array:
        return self._weigh(self.unweighted(self.loss.value, margins))

    def slopes(self, margins: Array) -> Array:
        if isinstance(self.loss, Poisson):
            terms = margins, self.origin.level, self._offsets
            return self._weigh(self.loss.slope_of_sum(*terms, self.targets))
        return self._weigh(self.unweighted(self.loss.slope, margins))

    def curvature(self, margins: Array) -> Array:
        """The weights [n] of the Hessian's rank-one terms."""
        if self.loss.is_quadratic:
            return self.weights
        return jnp.maximum(self._weigh(self.unweighted(self.loss.curvature, margins))[:, 0], 0)

    @property
    def curvature_noise(self) -> float:
        """The share of the curvature that may be rounding error.

        Autodiff leaves errors of either sign where terms cancel, as on a robust loss's tails.
        """
        return 0.0 if self.loss.is_convex else ops.epsilon(self.rows.dtype) ** 0.5

    def second_derivatives(self, curvature: Array, margin_direction: Array) -> Array:
        """Of each row's loss, along a direction in the margins."""
        return curvature[:, None] * margin_direction * margin_direction

    def hessian_product(self, curvature: Array, v: Array) -> Array:
        by_row = curvature[:, None] * self.rows.matvec(v)
        return self.rows.rmatvec(by_row) + self.l2 * self.rows.penalized[:, None] * v

    def from_center(self, x: Array) -> Array:
        """The part of x that is penalised."""
        return self.rows.penalized[:, None] * (x - self.center)

    def penalties(self, x: Array) -> Array:
        return self.l2 * self.from_center(x) * self.from_center(x) / 2

    def penalty_gradient(self, x: Array) -> Array:
        return self.l2 * self.from_center(x)

    def value(self, x: Array, margins: Array) -> Array:
        return self.rows.total(self.losses(margins).sum(axis=0)) + self.penalties(x).sum(axis=0)

    def gradient(self, x: Array, margins: Array, in_two_parts: Array | None = None) -> Array:
        local = self._local_loss_gradient(margins, in_two_parts)
        return self.rows.total(local) + self.penalty_gradient(x)

    def evaluate(self, x: Array, margins: Array, in_two_parts: Array | None = None) -> Point:
        """The value and the gradient, in one round of communication."""
        local = self.local_sums(type(self).losses, margins)
        loss, gradient = self.rows.total((local, self._local_loss_gradient(margins, in_two_parts)))
        (penalty,) = ops.sums(self.penalties(x))
        return Point(x, margins, loss + penalty, gradient + self.penalty_gradient(x))

    def may_have_faint_slopes(self, margins: Array) -> Array:
        """Whether the gradient could gain by two parts. To ask the devices would take a round."""
        return jnp.array(True) if self.rows.split else _is_faint(self.slopes(margins)).any()

    def _local_loss_gradient(self, margins: Array, in_two_parts: Array | None) -> Array:
        """A long sum drops every term below its last digit, and those of rows that are well
        classified all lean one way. In two parts they are summed apart, in a second pass."""
        slopes = self.slopes(margins)
        if in_two_parts is None:
            return self.rows.local_rmatvec(slopes)
        is_second = in_two_parts & _is_faint(slopes)

        def add_part(part: Array, total: Array) -> Array:
            return total + self.rows.local_rmatvec(jnp.where(is_second == (part == 1), slopes, 0))

        zeros = jnp.zeros((self.rows.num_columns, slopes.shape[1]), slopes.dtype)
        return control.fori_loop(1 + in_two_parts.astype(jnp.int32), add_part, zeros)

    def shifted(self, point: Point, null_step: Array) -> Point:
        """The point after a move that changes no margin."""
        gradient = point.gradient + self.l2 * self.rows.penalized[:, None] * null_step
        return point._replace(x=point.x + null_step, gradient=gradient)

    def column_squares(self) -> Array:
        return self.rows.weighted(self.weights).column_squares()

    def input_status(self, *others: Array, column_squares: Array | None = None) -> Array:
        """Checks at run time what the constructors could not see under `jit`.

        It costs a pass over the data, unless the caller has the `column_squares`.
        """
        present = self.rows.present[:, None]
        targets, weights = lax.stop_gradient((self.targets, self.weights[:, None]))
        breaks = [present & broken for broken in self.loss.violations(targets)]
        is_finite = jnp.isfinite(targets) & jnp.isfinite(weights)
        is_finite &= True if self.offsets is None else jnp.isfinite(self.offsets)
        nonfinite, negative, *violations = self.rows.total(
            ops.sums(~is_finite, weights < 0, *breaks)
        )
        column_squares = self.column_squares() if column_squares is None else column_squares
        rest = [column_squares, self.l2, self.center, *others]
        (also_nonfinite,) = ops.sums(~jnp.isfinite(jnp.concatenate([v.ravel() for v in rest])))
        return first_failure(
            fail_if(negative.any() | (self.l2 < 0), Status.NEGATIVE_INPUT),
            fail_if(nonfinite.any() | (also_nonfinite > 0), Status.NONFINITE_INPUT),
            fail_if(jnp.stack(violations).all(), Status.INVALID_TARGETS) if breaks else ok(),
        )

    def start_status(self, x: Array, margins: Array) -> Array:
        feasible = jnp.isfinite(self.value(x, margins)).all()
        # The squared loss has no boundary, so there the cause is overflow.
        cause = Status.NONFINITE_INPUT if self.loss.is_quadratic else Status.INFEASIBLE_START
        return fail_if(~feasible, cause)

    def convexity_status(self, margins: Array) -> Array:
        if self.loss.is_convex:
            return ok()
        curvature = self._weigh(self.unweighted(self.loss.curvature, margins))
        # A margin that is not finite comes of another failure, whose status must not be hidden.
        curvature = jnp.where(jnp.isfinite(margins), curvature, 0)
        noise = self.curvature_noise * jnp.maximum(
            self.rows.largest(lax.stop_gradient(curvature).max()), self.weights[:, None]
        )
        return fail_if(self.rows.any(~(curvature >= -noise)).any(), Status.NOT_CONVEX)


def _is_faint(slopes: Array) -> Array:
    """Not zero, but half the digits below its target's largest."""
    level = ops.epsilon(slopes.dtype) ** 0.5 * ops.maxima(slopes)[0]
    return (slopes != 0) & (jnp.abs(slopes) < level[None, :])
