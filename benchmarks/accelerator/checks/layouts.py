"""`solve` on sparse, wide, large and sharded features."""

from functools import partial

import jax
import scipy.sparse

from benchmarks.accelerator.checks._shared import fit
from benchmarks.accelerator.parts import Jobs, Settings
from jsketch import problems, sketches


def jobs(settings: Settings) -> Jobs:
    sparse = partial(fit, density=0.3, stored=scipy.sparse.csr_array)
    n, d = (5000, 200) if settings.quick else (50_000, 300)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    return {
        **{f"{loss}, sparse": partial(sparse, loss) for loss in ("ridge", "logistic", "poisson")},
        "ridge, wide": partial(fit, "ridge", (50, 400)),
        f"logistic, {n:,} × {d}": partial(fit, "logistic", (n, d)),
        "ridge, sharded, by a partition": partial(
            fit,
            "ridge",
            build=partial(problems.ridge, shard_over=mesh),
            sketch=sketches.partition(),
            num_workers=2 * mesh.size,
        ),
    }
