"""With an intercept, all work is done about a typical row μ.

A w + b = (A − 1μᵀ) w + b′, so only the intercept differs, by μᵀw. The left side cancels as many
digits as a column's level has over its spread. The right side loses none, provided that μ comes
off each entry before that is multiplied.

μ is a median and not the mean, which one outlier would carry so far off that subtracting it
rounded the other entries. A median is also one of the entries, so a constant column becomes
exactly zero, and a shift of a column changes no centred digit.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._linalg import ops
from jsketch._linalg.matrices import shifted
from jsketch._linalg.matrices.rows import Rows

# A power of three. The sample is dense, so very wide features get a third of it.
_SAMPLE_SIZE, _WIDEST_FULL_SAMPLE = 27, 2**17
# By bytes of a number, the level over the spread that a product may cancel: it leaves a hundredth
# of the solver's default `tol`, or less.
_HARMLESS_RATIO = {4: 8.0, 8: 1e4}


class Origin(NamedTuple):
    """Medians of the features and of the margins that fit the targets, or by default no centring.

    Its maps take [d + 1, k] or any other layout of those numbers, and keep the layout.

    Attributes:
        cancels: Whether some column's level is high enough to cost a product its digits.
    """

    features: Array | None = None
    level: Array | float = 0.0
    cancels: Array | bool = False

    @classmethod
    def of(cls, rows: Rows, weights: Array, margins: Array | None) -> "Origin":
        """From a few rows of positive weight, on the device that has the most."""
        rows, weights, margins = lax.stop_gradient((rows, weights, margins))
        margins = jnp.zeros_like(weights)[:, None] if margins is None else margins
        d = rows.matrix.shape[1]
        chosen = _sample(weights, _SAMPLE_SIZE // (3 if d > _WIDEST_FULL_SAMPLE else 1))
        features = rows.matrix.take(chosen) * rows.matrix.full_columns()[None, :]
        medians = _remedian(jnp.hstack([features, margins[chosen]]))
        spreads = jnp.mean(jnp.abs(features - medians[:, :d]), axis=0)
        cancels = jnp.any(jnp.abs(medians[0, :d]) > _HARMLESS_RATIO[rows.dtype.itemsize] * spreads)
        found = jnp.append(medians, cancels)
        if rows.split:
            mass = weights.sum()
            found = rows.largest(jnp.where(mass == rows.largest(mass), found, -jnp.inf))
        # Bad input is for a status to report, and must not spoil the point that comes with it.
        found = jnp.where(jnp.isfinite(found), found, 0)
        return cls(found[:d], found[None, d:-1], found[-1] > 0)

    def rows(self, rows: Rows) -> Rows:
        assert self.features is not None
        matrix = shifted.minus(rows.matrix, self.features, self.cancels)
        return dataclasses.replace(rows, matrix=matrix, shift=self.features)

    def to_centered(self, x: Array) -> Array:
        return self._apply(lambda mu, w, b: (w, _plus_product(b, mu, w) - self.level), x)

    def from_centered(self, x: Array) -> Array:
        return self._apply(lambda mu, w, b: (w, _plus_product(b + self.level, -mu, w)), x)

    def step_from_centered(self, step: Array) -> Array:
        return self._apply(lambda mu, w, b: (w, b - mu @ w), step)

    def gradient_to_centered(self, gradient: Array) -> Array:
        return self._apply(lambda mu, w, b: (w - mu.T * b, b), gradient)

    def gradient_from_centered(self, gradient: Array) -> Array:
        return self._apply(lambda mu, w, b: (w + mu.T * b, b), gradient)

    def _apply(self, function: Callable[..., tuple[Array, Array]], x: Array) -> Array:
        if self.features is None:
            return x
        columns = x.reshape(len(self.features) + 1, -1)
        parts = function(self.features[None, :], columns[:-1], columns[-1:])
        return jnp.concatenate(parts).reshape(x.shape)


def uncentered(rows: Rows) -> Rows:
    """The caller's own rows, for a sketch whose law depends on where they lie."""
    if rows.shift is None:
        return rows
    matrix = shifted.minus(rows.matrix, -rows.shift, True)
    return dataclasses.replace(rows, matrix=matrix, shift=None)


def _plus_product(b: Array, mu: Array, w: Array) -> Array:
    """b + μ w, rounded once. An intercept of 1e6 in float32 has no digit to spare."""
    kind = jnp.finfo(w.dtype)
    mu_high, w_high = (lax.reduce_precision(v, kind.nexp, kind.nmant // 2) for v in (mu.T, w))
    products = mu_high * w_high  # Exact, since each factor has half the digits.
    # Multiples of this power of two add up exactly.
    (size,) = ops.sums(jnp.abs(products))
    step = 4 * kind.eps * lax.reduce_precision(size[None, :], kind.nexp, 0)
    coarse = lax.stop_gradient(jnp.round(ops.divide(products, step)) * step)
    fine = (products - coarse) + mu_high * (w - w_high) + (mu.T - mu_high) * w
    coarse, fine = (total[None, :] for total in ops.sums(coarse, fine))
    return jnp.where(jnp.abs(b + coarse) < jnp.abs(b), (b + coarse) + fine, (b + fine) + coarse)


def _sample(weights: Array, size: int) -> Array:
    """The rows are dealt into `size` groups, and one is drawn from each, favouring heavy ones."""
    weights = jnp.pad(weights, (0, -len(weights) % size))
    numbers = jnp.arange(len(weights), dtype=jnp.uint32)
    # Multiples of the golden ratio, modulo one, scatter evenly.
    luck = 1 + (numbers * np.uint32(0x9E3779B9)).astype(weights.dtype) * 2.0**-32
    scores = (weights * luck).reshape(-1, size)
    groups = jnp.arange(size, dtype=jnp.int32)
    chosen, has_weight = size * jnp.argmax(scores, axis=0) + groups, scores.max(axis=0) > 0
    (usable,) = jnp.nonzero(has_weight, size=size)
    return chosen[usable[groups % jnp.maximum(has_weight.sum(), 1)]].astype(jnp.int32)


def _remedian(sample: Array) -> Array:
    """Medians of three, repeated until one row is left."""
    while len(sample) > 1:
        a, b, c = (sample[start::3] for start in range(3))
        sample = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    return sample
