"""The public sampler."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsketch._linalg import leverage, padding, sampling
from jsketch._runtime import checks, compilation, device, status, transforms
from jsketch.dpp import _choice
from jsketch.problems import Objective, Problem, features_only, run, shape_of_rows

_FAILED = -2
# Algorithm 1's sample is small for any d_λ up to this.
_SMALL_DIMENSION = 64


def sample(
    key: Array, features: Any, l2: ArrayLike, *, num_samples: int, method: str = "auto"
) -> Array:
    """Draws exact samples of DPP(AAᵀ/λ): a set S of rows has probability ∝ det(A_S A_Sᵀ/λ).

    Args:
        key: Sample k depends on `fold_in(key, k)`.
        features: The [n, d] matrix A, dense, sparse or sharded by rows.
        l2: λ. At zero every sample has as many rows as the rank.
        num_samples: How many sets to draw.
        method: `"spectral"` decomposes A once, in O(nd²). `"intermediate"` is the paper's
            Algorithm 1, which avoids that, but each draw works on about d_λ² rows. `"auto"`
            chooses by cost. Under `jit` it cannot see d_λ, so ask for `"intermediate"` if the
            columns are many and d_λ is small.

    Returns:
        int32 row numbers [num_samples, min(n, d)], padded with −1. A failure raises outside
        `jit`; inside, it makes every entry −2.
    """
    problem = features_only(features, l2)
    num_samples = checks.count("num_samples", num_samples)
    checks.choice("method", method, _choice.METHODS)
    device.require(
        8 * num_samples * min(problem._features.shape), "The result", "Lower num_samples."
    )
    key, bound = checks.key(key), shape_of_rows(problem).rank_bound
    if method != "spectral" and bound > _SMALL_DIMENSION and not compilation.is_traced(problem):
        found = int(np.fmin(np.asarray(_dimension_bound(problem)) + 1, bound))
        bound = min(padding.standard_size(found, unit=4, per_doubling=2), bound)
    samples, code = _sample(key, problem, num_samples=num_samples, method=method, bound=bound)
    return status.unwrap(samples, code, _FAILED)


@compilation.jit
def _dimension_bound(problem: Problem) -> Array:
    return run(lambda objective: leverage.dimension_bound(objective.rows, objective.l2), problem)


@compilation.jit
@transforms.sharing_memory
def _sample(
    key: Array, problem: Problem, *, num_samples: int, method: str, bound: int
) -> tuple[Array, Array]:
    def on_device(objective: Objective, key: Array) -> tuple[Array, Array]:
        rows, width = objective.rows, objective.rows.rank_bound
        chosen = _choice.resolve_method(method, rows, bound, num_samples)
        shared_key = sampling.preparation_key(key)
        process = _choice.prepare_indices(chosen, shared_key, rows, objective.l2, width, bound)
        at_once = max(process.draws_per_callback, device.batch_size(process.draw_bytes))
        count, size = device.even_split(num_samples, at_once)
        numbers = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
        draws = lax.map(
            lambda pair: process.draw(rows, sampling.worker_keys(key, pair)),
            jnp.stack([numbers, jnp.concatenate([numbers[1:], numbers[-1:]])], axis=1),
        )
        code = status.first_failure(
            objective.input_status(), process.leverage.status, status.earliest(draws.status)
        )
        return draws.items.reshape(-1, width)[:num_samples], code

    return run(on_device, problem, key)
