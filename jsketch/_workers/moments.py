"""A weighted mean and its standard error, pooled in log space across batches, devices and runs."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._runtime import pytree, static

_POWERS = np.array([[1], [2]])


def _relative(logarithms: Array, scales: Array) -> Array:
    return jnp.exp(logarithms - jnp.where(jnp.isfinite(scales), scales, 0))


@pytree
class Weights:
    """What a mean and its standard error need besides, to be `pooled` with others.

    Attributes:
        scales, masses: As in `Moments`.
        second_mean: The mean under squared weights.
        kind: What the weights count, in a message's words.
    """

    scales: Array
    masses: Array
    second_mean: Array
    kind: str = static()

    def about(self, second_mean: Array) -> "Weights":
        return Weights(self.scales, self.masses, second_mean, self.kind)

    def times(self, logarithm: float, kind: str) -> "Weights":
        scales = self.scales + (logarithm * _POWERS).astype(self.scales.dtype)
        return Weights(scales, self.masses, self.second_mean, kind)

    @property
    def shares(self) -> Array:
        """Of each of a stack in the total weight."""
        return jax.nn.softmax(self.scales[:, 0, 0] + jnp.log(self.masses[:, 0, 0]))


class Moments(NamedTuple):
    """The total weight [2, 1], and the mean and variance [2, size] of some vectors.

    The second of each is under squared weights, which a weighted mean's standard error needs.

    Attributes:
        scales: The total weight is `masses` · exp(`scales`), so that equal weights add exactly.
    """

    scales: Array
    masses: Array
    means: Array
    variances: Array

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> "Moments":
        zeros = jnp.zeros((2, size), dtype)
        return cls(jnp.full((2, 1), -jnp.inf, dtype), zeros[:, :1], zeros, zeros)

    def including(self, values: Array, log_weights: Array) -> "Moments":
        """With the rows of `values` too. A log weight of −inf leaves its row out."""
        values = jnp.where(log_weights[:, None] > -jnp.inf, values, 0)[:, None]
        logs = log_weights[:, None, None] * _POWERS[None].astype(values.dtype)
        scales = jnp.maximum(
            self.scales, _POWERS.astype(values.dtype) * lax.stop_gradient(log_weights).max()
        )
        own, masses = self.masses * _relative(self.scales, scales), _relative(logs, scales[None])
        total = own + masses.sum(axis=0)
        own, shares = ops.divide(own, total), ops.divide(masses, total[None])
        # As a change of the mean so far, which many small batches would otherwise round away;
        # unless that mean is outweighed, when it may be huge and would round the batch away.
        anchor = jnp.where(own > 0.5, self.means, 0)
        change = own * (self.means - anchor) + jnp.sum(shares * (values - anchor[None]), axis=0)
        means = anchor + change
        spread = jnp.sum(shares * (values - means[None]) ** 2, axis=0)
        variances = own * (self.variances + jnp.where(own > 0, means - self.means, 0) ** 2) + spread
        return Moments(scales, total, means, variances)

    def pooled_across(self, axes: tuple[str, ...], is_weighted: bool) -> "Moments":
        """Of the devices along mesh axes, by sums, so that no message grows with their number.

        Mere counts cannot overflow, and need no common scale.
        """

        def pooled(own: Moments) -> Moments:
            scale = jnp.zeros(own.scales.shape, own.scales.dtype)
            scale = lax.pmax(lax.stop_gradient(own.scales), axes) if is_weighted else scale
            mass = own.masses * _relative(own.scales, scale)
            total, moment = lax.psum((mass, mass * own.means), axes)
            mean = ops.divide(moment, total)
            spread = lax.psum(mass * (own.variances + (own.means - mean) ** 2), axes)
            return Moments(scale, total, mean, ops.divide(spread, total))

        # In pairs and not stacked, so that the second sends nothing if no standard error is used.
        halves = (pooled(Moments(*(part[half] for part in self))) for half in range(2))
        pairs: Any = zip(*halves, strict=True)
        return Moments(*pairs)

    @property
    def mean(self) -> Array:
        return self.means[0]

    @property
    def stderr(self) -> Array:
        """√(Σ w²(v − mean)²) / Σ w, with Bessel's correction; infinite for a single worker."""
        excess = _excess(self.masses)
        spread = self.variances[1] + (self.means[1] - self.mean) ** 2
        return jnp.where(excess > 0, jnp.sqrt(ops.divide(spread, excess)), jnp.inf)

    def weights(self, shape: tuple[int, ...], kind: str) -> Weights:
        """For the first entries, in this shape."""
        second_mean = self.means[1][: math.prod(shape)].reshape(shape)
        return Weights(jnp.asarray(self.scales), jnp.asarray(self.masses), second_mean, kind)


def _excess(masses: Array) -> Array:
    """The effective number of workers, less one."""
    return ops.divide(masses[0] ** 2, masses[1]) - 1


def pooled(means: Array, stderrs: Array, weights: Weights) -> tuple[Array, Array, Weights]:
    """The mean and standard error of all the workers behind a stack of them."""
    shape = means.shape[1:]

    def with_the_others(mean: Array, stderr: Array, own: Weights) -> Moments:
        excess, both = _excess(own.masses), jnp.stack([mean.ravel(), own.second_mean.ravel()])
        spread = excess * jnp.where(excess > 0, stderr.ravel(), 0) ** 2
        variances = jnp.stack([spread, jnp.maximum(spread - (both[1] - both[0]) ** 2, 0)])
        return Moments(own.scales, own.masses, both, variances).pooled_across(("runs",), True)

    total = jax.vmap(with_the_others, out_axes=None, axis_name="runs")(means, stderrs, weights)
    found = total.mean.reshape(shape), total.stderr.reshape(shape)
    return *found, total.weights(shape, weights.kind)
