"""A coarse correction, for groups of classes that are confused mostly with one another.

The Hessian is the Laplacian of a graph on the classes, with a matrix on each edge. A block for
each class is its Jacobi preconditioner, which overstates the curvature where a group moves as one.
So the graph's smoothest eigenvectors u each get a block too, Σᵢ wᵢ Var(u; pᵢ) aᵢaᵢᵀ + l2·P, whose
step is added as in a two-level Schwarz method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch._solver import tuning
from jsketch._solver.descent import Iterate
from jsketch._solver.preconditioners.base import Build, Preconditioner
from jsketch._solver.softmax.hessian import links_between
from jsketch.problems import Classes, Objective


def room_for_groups(num_classes: int) -> int:
    """Three classes need none: whatever two of them do together, the third does alone."""
    if not 3 < num_classes <= tuning.MOST_GROUPED_CLASSES:
        return 0
    return max(num_classes // tuning.CLASSES_PER_GROUP, 1)


class _State(NamedTuple):
    """
    Attributes:
        directions: [k, m], each of unit length and summing to zero.
        shares: Of each one's step, what the classes' own blocks leave undone; zero if not much.
        curvatures: [n, m], of the rows along them.
    """

    inner: Any
    directions: Array
    shares: Array
    curvatures: Array


class Grouped(Preconditioner):
    """Its curvature is [n, k]. `inner` has a column for each class, and then `count` more.

    Args:
        binary: The objective in the type to work in, which may be narrower than the gradient's.
    """

    def __init__(
        self, inner: Preconditioner, binary: Objective, classes: Classes, count: int
    ) -> None:
        self.objective, self.inner = inner.objective, inner
        self.binary, self.classes, self.count = binary, classes, count
        self.tolerated_drift, self.cost = inner.tolerated_drift, inner.cost

    @property
    def status(self) -> Array:
        return self.inner.status

    def start_from(self, x: Array) -> Array | None:
        return self.inner.start_from(x)

    def blank(self) -> Build:
        rows, build = self.binary.rows, self.inner.blank()
        shapes = (self.classes.count, self.count), (self.count,), (rows.num_local, self.count)
        return build._replace(
            state=_State(build.state, *(jnp.zeros(shape, rows.dtype) for shape in shapes))
        )

    def rebuild(self, old: Build, iterate: Iterate, escalate: Array) -> Build:
        classes, weights = self.classes, self.binary.weights[:, None]
        margins = classes.unfold(iterate.point.margins).astype(weights.dtype)
        probabilities = jnp.where(weights > 0, jax.nn.softmax(margins, axis=1), 0)
        directions, shares = self._smoothest(links_between(self.binary, weights * probabilities))
        curvatures = (shares > 0)[None, :] * weights * _variances(probabilities, directions)
        both = jnp.hstack([iterate.curvature.astype(weights.dtype), curvatures])
        iterate = iterate._replace(curvature=both)
        build = self.inner.rebuild(old._replace(state=old.state.inner), iterate, escalate)
        return build._replace(state=_State(build.state, directions, shares, curvatures))

    def retuned(self, build: Build, curvature: Array) -> Build | None:
        state, both = build.state, jnp.hstack([curvature, build.state.curvatures])
        found = self.inner.retuned(build._replace(state=state.inner), both)
        return found and found._replace(state=state._replace(inner=found.state))

    def apply(self, state: _State, gradient: Array) -> Array:
        steps = self.inner.apply(state.inner, jnp.hstack([gradient, gradient @ state.directions]))
        own, coarse = jnp.split(steps, [self.classes.count], axis=1)
        shares = state.shares[None, :]
        return own + jnp.where(shares > 0, shares * coarse, 0) @ state.directions.T

    def null_step(self, state: _State, x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, self.count)))
        return self.inner.null_step(state.inner, padded)[:, : self.classes.count]

    def _smoothest(self, links: Array) -> tuple[Array, Array]:
        """Along an eigenvector of the normalised Laplacian, Jacobi's step is the eigenvalue times
        Newton's."""
        degrees = links.sum(axis=1)
        scales = ops.divide(1, jnp.sqrt(degrees))
        # That all the classes move as one changes nothing, so that eigenvalue is lifted to one.
        lifted = links - ops.divide(degrees, degrees.sum())[:, None] * degrees[None, :]
        values, vectors = ops.eigh(-jnp.nan_to_num(scales[:, None] * lifted * scales[None, :]))
        shares, vectors = -values[: self.count], scales[:, None] * vectors[:, : self.count]
        directions = self.classes.unfold(self.classes.summing_to_zero(vectors.T)).T
        return (
            ops.divide(directions, ops.norm(directions)[None, :]),
            jnp.where(shares > tuning.LEAST_GROUP_SHARE, shares, 0),
        )


def _variances(probabilities: Array, directions: Array) -> Array:
    """Of each direction under each row's probabilities, and a little more than rounding could hide.

    They are taken about the likeliest class, so that a confident row keeps its digits.
    """
    likeliest = probabilities.argmax(axis=1)
    is_likeliest = likeliest[:, None] == jnp.arange(len(directions), dtype=likeliest.dtype)[None, :]
    others, own = jnp.where(is_likeliest, 0, probabilities), directions[likeliest]
    first, second = jnp.split(others @ jnp.hstack([directions, directions**2]), 2, axis=1)
    rest = others.sum(axis=1, keepdims=True)
    squares = (1 + tuning.GROUP_CURVATURE_FLOOR) * (second + rest * own**2)
    return squares - 2 * own * first - (first - rest * own) ** 2
