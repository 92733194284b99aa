"""Surrogate sketches and `dpp.sample`, by the host's callback and by Algorithm 1."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jsketch
from benchmarks.accelerator.checks._shared import L2, agrees, data, key, reference
from benchmarks.accelerator.parts import Jobs, Row, Settings
from jsketch import problems, sketches

_DRAWS = 4000


def jobs(settings: Settings) -> Jobs:
    found: Jobs = {"surrogate of gaussian": partial(_unbiased, sketches.gaussian, "auto")}
    for method, base in ("spectral", sketches.leverage), ("intermediate", sketches.uniform):
        found[f"surrogate of {base.__name__}, {method}"] = partial(_unbiased, base, method)
        found[f"dpp.sample, {method}"] = partial(_marginals, method)
    return found


def _unbiased(base: Any, method: str) -> Iterator[Row]:
    """At a size so small that a plain sketch, or the global λ, would fail."""
    features, targets = data("ridge", 100, 5)
    problem, sketch = problems.ridge(features, targets, l2=L2), base(10)
    sketch = sketches.surrogate(sketch, method=method)
    estimate = jsketch.sketch_and_solve(key(), problem, sketch, num_workers=_DRAWS).check()
    exact = reference.minimizer("ridge", features, targets, L2)
    yield agrees(estimate.value, estimate.stderr, exact)


def _marginals(method: str) -> Iterator[Row]:
    features, _ = data("ridge", 20, 5)
    samples = np.asarray(jsketch.dpp.sample(key(), features, L2, num_samples=_DRAWS, method=method))
    shares = np.bincount(samples[samples >= 0], minlength=len(features)) / _DRAWS
    scores = reference.leverage_scores(features, L2)
    yield agrees(shares, np.sqrt(scores * (1 - scores) / _DRAWS), scores, "chance of each row")
