"""Losses ℓ(z, y) of a margin z, with their first two derivatives, all elementwise."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax


@dataclasses.dataclass(frozen=True)
class Loss(abc.ABC):
    # Constant curvature lets several targets share one Hessian.
    is_quadratic: ClassVar[bool] = False
    # Whether convexity is known, or has to be checked at run time.
    is_convex: ClassVar[bool] = True
    # |ℓ‴| ≤ ℓ″, so that over a short move the loss is as good as quadratic.
    is_self_concordant: ClassVar[bool] = False
    target_domain: ClassVar[str] = ""

    @abc.abstractmethod
    def value(self, z: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def slope(self, z: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def curvature(self, z: Array, y: Array) -> Array: ...

    def violations(self, y: Any) -> list[Any]:
        """For each way to write the targets, which ones break it; one way must fit them all."""
        return []


class Squared(Loss):
    is_quadratic = True

    def value(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2 / 2

    def slope(self, z: Array, y: Array) -> Array:
        return z - y

    def curvature(self, z: Array, y: Array) -> Array:
        return jnp.ones_like(z)


def _odds(z: Array) -> Array:
    """Of the less likely label: one exponential for the loss and both its derivatives."""
    return jnp.exp(jnp.where(z > 0, -z, z))


class Logistic(Loss):
    """Written in the signed margin, so that tiny values keep their relative accuracy."""

    is_self_concordant = True
    target_domain = "labels of logistic regression must be 0/1, ±1 or bool"

    def value(self, z: Array, y: Array) -> Array:
        return jnp.where((z > 0) == (y > 0), 0, jnp.where(y > 0, -z, z)) + jnp.log1p(_odds(z))

    def slope(self, z: Array, y: Array) -> Array:
        wrong = jnp.where((z > 0) == (y > 0), _odds(z), 1) / (1 + _odds(z))
        return jnp.where(y > 0, -wrong, wrong)

    def curvature(self, z: Array, y: Array) -> Array:
        return _odds(z) / (1 + _odds(z)) ** 2

    def violations(self, y: Any) -> list[Any]:
        return [(y != 0) & (y != 1), (y != -1) & (y != 1)]


class OneAgainstRest(Logistic):
    """What softmax regression keeps of a loss. Its labels are for `Classes` to check."""

    def violations(self, y: Any) -> list[Any]:
        return []


class Poisson(Loss):
    is_self_concordant = True
    target_domain = "counts of Poisson regression must not be negative"

    def value(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y * z

    def slope(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y

    def curvature(self, z: Array, y: Array) -> Array:
        return jnp.exp(z)

    def slope_of_sum(self, z: Array, a: Array | float, b: Array, y: Array) -> Array:
        """At z + a + b. Large counts and their rates share their leading digits, so a small z is
        kept out of both that sum and the rate, until the count has been taken off."""
        rounded = lax.stop_gradient(a + b + (z - jnp.clip(z, -0.5, 0.5)))
        rest = z - jnp.where(jnp.abs(a) > jnp.abs(b), (rounded - a) - b, (rounded - b) - a)
        return jnp.exp(rounded) * jnp.expm1(rest) + self.slope(rounded, y)

    def violations(self, y: Any) -> list[Any]:
        return [y < 0]


class Barrier(Loss):
    """−log(y² − z²), where the target y is the bound; infinite outside it."""

    target_domain = "the bound of a log barrier must be positive"

    def value(self, z: Array, y: Array) -> Array:
        return jnp.where(jnp.abs(z) < y, -jnp.log(y - z) - jnp.log(y + z), jnp.inf)

    def slope(self, z: Array, y: Array) -> Array:
        return jnp.where(jnp.abs(z) < y, 2 * (z / (y - z)) / (y + z), jnp.nan)

    def curvature(self, z: Array, y: Array) -> Array:
        return (y - z) ** -2 + (y + z) ** -2

    def violations(self, y: Any) -> list[Any]:
        return [y <= 0]


@dataclasses.dataclass(frozen=True)
class Differentiated(Loss):
    """The caller's function of two scalars, with derivatives by autodiff."""

    function: Callable[[Array, Array], Array]
    is_convex = False

    def _scalar(self, z: Array, y: Array) -> Array:
        return jnp.asarray(self.function(z, y), z.dtype)

    def value(self, z: Array, y: Array) -> Array:
        return jnp.vectorize(self._scalar)(z, y)

    def slope(self, z: Array, y: Array) -> Array:
        return jnp.vectorize(jax.grad(self._scalar))(z, y)

    def curvature(self, z: Array, y: Array) -> Array:
        return jnp.vectorize(jax.grad(jax.grad(self._scalar)))(z, y)
