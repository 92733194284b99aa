"""Ridge regression, against the Gram matrix and its Cholesky factor."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import _jax_peers
from benchmarks.accelerator.parts import Jobs, Row, Settings
from benchmarks.accelerator.timings import _data, _race, _timing

AIM = 1
_MOST_SOLVES, _BLOCKS = 30, 32


def jobs(settings: Settings) -> Jobs:
    n, d = (2048, 64) if settings.quick else (262_144, 4096)

    def job() -> Iterator[Row]:
        peers = {
            f"Cholesky, Gram matrix at {precision} precision": _race.in_jax(
                _cholesky, gram_precision=precision
            )
            for precision in _timing.precisions()
        }
        race = _race.Race("ridge", *_data.synthetic(n, d, 2, "ridge"), l2=1e-2)
        return race.run(AIM, peers, settings.traces)

    return {f"Ridge, {n:,} × {d:,}": job}


def _cholesky(
    _: str,
    features: jax.Array,
    targets: jax.Array,
    l2: float,
    is_far: _jax_peers.IsFar,
    gram_precision: str,
) -> Any:
    """With iterative refinement, if one solve is not enough."""
    gram = _jax_peers.gram(features.T, gram_precision, _BLOCKS)
    factor = jax.scipy.linalg.cho_factor(gram + l2 * jnp.eye(len(gram)))

    def refine(carry: Any) -> Any:
        x, solves = carry
        gradient = (features @ x - targets) @ features + l2 * x
        return x - jax.scipy.linalg.cho_solve(factor, gradient), solves + 1

    x, solves = jax.lax.while_loop(
        lambda carry: is_far(carry[0], carry[0], 2 * carry[1]) & (carry[1] < _MOST_SOLVES),
        refine,
        (jax.scipy.linalg.cho_solve(factor, targets @ features), 1),
    )
    return x, solves, 2 * solves
