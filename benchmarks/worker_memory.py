"""Peak memory of `sketch_and_solve` on Boston housing as the number of workers grows."""

from collections.abc import Iterator

import jax

import jsketch
from benchmarks import _harness
from experiments.harness import datasets
from jsketch import problems, sketches


def measure(quick: bool) -> Iterator[_harness.Table]:
    counts = (1_000, 10_000) if quick else (1_000, 10_000, 100_000)
    runs = [_harness.in_fresh_process(run, workers) for workers in counts]
    rows = [row | {"growth": row["peak (MB)"] / runs[0]["peak (MB)"]} for row in runs]
    yield _harness.Table("Surrogate of leverage sampling, compilation included", rows)


def run(workers: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    problem = problems.ridge(*datasets.boston(), l2=10.0)
    sketch = sketches.surrogate(sketches.leverage(20))
    before = _harness.resident_mb()
    estimate = jsketch.sketch_and_solve(jax.random.key(0), problem, sketch, num_workers=workers)
    estimate.check()
    return {
        "workers": workers,
        "before the call (MB)": before,
        "peak (MB)": _harness.peak_mb(),
        "accelerator peak (MB)": _harness.device_peak_mb(),
    }


if __name__ == "__main__":
    _harness.main(measure)
