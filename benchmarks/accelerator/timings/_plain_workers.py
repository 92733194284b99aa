"""Workers as a user would write them. A projection is a dense matrix: a GPU multiplies it fast."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, random

# A `vmap` over all the workers would hold tens of GB.
_BATCH = 50
_NONZEROS = 4  # in a column of a sparse sign sketch, as in jsketch's


@partial(jax.jit, static_argnums=(0, 1, 2))
def solve(
    kind: str, size: int, count: int, features: Array, targets: Array, l2: float, local_l2: float
) -> Array:
    """Each worker's solution, by the m × m system."""
    n = len(features)
    chances = _by_leverage(features, l2) if kind in ("leverage", "less") else jnp.full(n, 1 / n)

    def worker(key: Array) -> Array:
        if kind in ("uniform", "leverage"):
            drawn = random.choice(key, n, (size,), p=chances if kind == "leverage" else None)
            weights = (size * chances[drawn]) ** -0.5
            rows, rhs = weights[:, None] * features[drawn], weights * targets[drawn]
        else:
            matrix = _projection(kind, key, size, chances, min(features.shape)) / size**0.5
            rows, rhs = matrix @ features, matrix @ targets
        factor = jax.scipy.linalg.cho_factor(rows @ rows.T + local_l2 * jnp.eye(size))
        # This product cancels, and is too small to gain from TF32.
        return jnp.matmul(jax.scipy.linalg.cho_solve(factor, rhs), rows, precision="highest")

    return jax.lax.map(worker, random.split(random.key(1), count), batch_size=min(_BATCH, count))


def _by_leverage(features: Array, l2: float) -> Array:
    lower = jnp.linalg.cholesky(features.T @ features + l2 * jnp.eye(features.shape[1]))
    scores = jnp.sum(jax.scipy.linalg.solve_triangular(lower, features.T, lower=True) ** 2, axis=0)
    return scores / scores.sum()


def _projection(kind: str, key: Array, size: int, chances: Array, terms: int) -> Array:
    """With entries of variance one."""
    n, (key, other) = len(chances), random.split(key)
    signs = partial(random.rademacher, other, dtype=chances.dtype)
    if kind == "gaussian":
        return random.normal(key, (size, n))
    if kind == "rademacher":
        return signs((size, n))
    if kind == "hadamard":
        rows = random.choice(key, 1 << (n - 1).bit_length(), (size, 1), replace=False)
        return (1 - 2 * (jax.lax.population_count(rows & jnp.arange(n)) % 2)) * signs((n,))
    if kind == "sparse_sign":
        hits = random.randint(key, (_NONZEROS, 1, n), 0, size) == jnp.arange(size)[:, None]
        return jnp.sum(hits * signs((_NONZEROS, 1, n)), axis=0) * (size / _NONZEROS) ** 0.5
    drawn = random.choice(key, n, (size, terms), p=chances)
    counts = jax.vmap(partial(jnp.bincount, length=n))(drawn)
    return jnp.sqrt(counts / (terms * chances)) * signs((size, n))
