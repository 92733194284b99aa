"""A weighted mean and its standard error, pooled in log space across batches and devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import linalg


class _Group(NamedTuple):
    """The total weight, mean and variance of some vectors."""

    log_mass: Array
    mean: Array
    variance: Array

    def pooled(self) -> "_Group":
        top = jnp.max(self.log_mass)
        top = jnp.where(jnp.isfinite(top), top, 0)
        mass = jnp.exp(self.log_mass - top)
        shares = linalg.divide(mass, mass.sum())[:, None]
        mean = jnp.sum(shares * self.mean, axis=0)
        variance = jnp.sum(shares * (self.variance + (self.mean - mean[None]) ** 2), axis=0)
        return _Group(top + jnp.log(mass.sum()), mean, variance)

    def pooled_across(self, axes: tuple[str, ...], is_weighted: bool) -> "_Group":
        """By sums, so that no message grows with the number of devices."""
        top = lax.pmax(lax.stop_gradient(self.log_mass), axes) if is_weighted else 0.0
        top = jnp.where(jnp.isfinite(top), top, 0).astype(self.mean.dtype)
        mass = jnp.exp(self.log_mass - top)
        total, moment = lax.psum((mass, mass * self.mean), axes)
        mean = linalg.divide(moment, total)
        spread = lax.psum(mass * (self.variance + (self.mean - mean) ** 2), axes)
        return _Group(top + jnp.log(total), mean, linalg.divide(spread, total))


class Moments(NamedTuple):
    """The standard error of a weighted mean also needs the moments under squared weights."""

    by_weight: _Group
    by_square: _Group

    @classmethod
    def of(cls, values: Array, log_weights: Array) -> "Moments":
        """Of the rows of `values`. A log weight of −inf leaves its row out."""
        values = jnp.where(log_weights[:, None] > -jnp.inf, values, 0)
        zeros = jnp.zeros_like(values)
        return cls(
            _Group(log_weights, values, zeros), _Group(2 * log_weights, values, zeros)
        ).pool()

    def pool(self) -> "Moments":
        """Merges moments that are stacked along a leading axis."""
        return Moments(self.by_weight.pooled(), self.by_square.pooled())

    def pool_across(self, axes: tuple[str, ...], is_weighted: bool) -> "Moments":
        """Merges the moments of the devices along mesh axes. Mere counts cannot overflow."""
        return Moments(*(group.pooled_across(axes, is_weighted) for group in self))

    def merge(self, other: "Moments") -> "Moments":
        return jax.tree.map(lambda a, b: jnp.stack([a, b]), self, other).pool()

    @property
    def mean(self) -> Array:
        return self.by_weight.mean

    @property
    def stderr(self) -> Array:
        """√(Σ w²(v − mean)²) / Σ w, with Bessel's correction; infinite for a single worker."""
        excess = jnp.expm1(2 * self.by_weight.log_mass - self.by_square.log_mass)
        spread = self.by_square.variance + (self.by_square.mean - self.mean) ** 2
        return jnp.where(excess > 0, jnp.sqrt(linalg.divide(spread, excess)), jnp.inf)
