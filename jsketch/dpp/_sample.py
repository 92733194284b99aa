"""The public sampler."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jsketch._core import checks, compilation, memory, status
from jsketch._matrix import sampling
from jsketch._model import Objective, Problem, features_only, run
from jsketch.dpp import _choice

_FAILED = -2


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
            Algorithm 1, which avoids that and costs more a draw. `"auto"` chooses by cost.

    Returns:
        int32 row numbers [num_samples, min(n, d)], padded with −1. A failure raises outside
        `jit`; inside, it makes every entry −2.
    """
    problem = features_only(features, l2)
    num_samples = checks.count("num_samples", num_samples)
    checks.choice("method", method, _choice.METHODS)
    memory.require(
        8 * num_samples * min(problem._features.shape), "The result", "Lower num_samples."
    )
    samples, code = _sample(checks.key(key), problem, num_samples=num_samples, method=method)
    return status.unwrap(samples, code, _FAILED)


@compilation.jit
def _sample(key: Array, problem: Problem, *, num_samples: int, method: str) -> tuple[Array, Array]:
    def on_device(objective: Objective, key: Array) -> tuple[Array, Array]:
        rows, width = objective.rows, objective.rows.rank_bound
        chosen = _choice.resolve_method(method, rows, width, num_samples)
        shared_key = sampling.preparation_key(key)
        process = _choice.prepare_indices(chosen, shared_key, rows, objective.l2, width, width)
        at_once = max(process.draws_per_crossing, memory.batch_size(process.draw_bytes))
        count, size = memory.even_split(num_samples, at_once)
        numbers = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
        draws = lax.map(
            lambda pair: process.draw(sampling.worker_keys(key, pair)),
            jnp.stack([numbers, jnp.concatenate([numbers[1:], numbers[-1:]])], axis=1),
        )
        code = status.first_failure(
            objective.input_status(), process.leverage.status, draws.status.max()
        )
        return draws.items.reshape(-1, width)[:num_samples], code

    return run(on_device, problem, key)
