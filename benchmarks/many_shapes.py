"""Memory and memory maps over 1,000 fits in one process, no two of the same shape.

Every fifth is too large to be padded, and so is compiled. Linux ends a process at 65,530 maps.
"""

from collections.abc import Iterator

import jax
import numpy as np
import psutil

import jsketch
from benchmarks import _harness
from jsketch import problems

_LARGE_EVERY, _LARGE_SHAPE = 5, (30_000, 20)


def measure(quick: bool) -> Iterator[_harness.Table]:
    count, random, rows = 20 if quick else 1000, np.random.default_rng(0), []
    features = random.normal(size=(_LARGE_SHAPE[0] + count, 60)).astype(np.float32)
    for fit in range(1, count + 1):
        is_large = fit % _LARGE_EVERY == 0
        n, d = _LARGE_SHAPE if is_large else (100, random.integers(2, 60))
        part = features[: n + fit, :d]
        jsketch.solve(jax.random.key(0), problems.ridge(part, part.sum(axis=1), l2=1.0)).check()
        if fit % (count // 5) == 0:
            maps = getattr(psutil.Process(), "memory_maps", None)
            rows.append(
                {
                    "fits": fit,
                    "resident (MB)": _harness.resident_mb(),
                    "memory maps": maps and len(maps(grouped=False)),
                }
            )
    yield _harness.Table("Ridge fits of different shapes", rows)


if __name__ == "__main__":
    _harness.main(measure)
