"""Each sketch that mixes the rows."""

import jax
import jax.numpy as jnp

from benchmarks.accelerator.checks import _sketch
from benchmarks.accelerator.checks._sketch import SIZE
from benchmarks.accelerator.parts import Jobs, Settings
from jsketch import sketches


def jobs(settings: Settings) -> Jobs:
    names = "gaussian", "rademacher", "sparse_sign", "hadamard", "less"
    found = {name: getattr(sketches, name)(SIZE) for name in names}
    return _sketch.jobs(found | {"custom": sketches.custom(SIZE, _projected)})


def _projected(key: jax.Array, matrix: jax.Array) -> jax.Array:
    left = jax.random.normal(key, (SIZE, len(matrix)), matrix.dtype) / SIZE**0.5
    return jnp.matmul(left, matrix, precision="highest")
