"""`solve` on dense features: each loss, with an intercept and weights, and each method."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import optax

import jsketch
from benchmarks.accelerator.checks._shared import L2, close, data, fit, key, reference
from benchmarks.accelerator.parts import Jobs, Row, Settings
from jsketch import problems, sketches


def jobs(settings: Settings) -> Jobs:
    workers: dict[str, Any] = {
        "method": "newton_sketch",
        "sketch": sketches.uniform(100),
        "num_workers": 8,
    }
    glm = partial(problems.glm, optax.sigmoid_binary_cross_entropy)
    return {
        **{loss: partial(fit, loss) for loss in ("ridge", "logistic", "poisson")},
        "glm": partial(fit, "logistic", build=glm),
        "log_barrier": _barrier,
        "logistic, by the Newton sketch": partial(fit, "logistic", **workers),
    }


def _barrier() -> Iterator[Row]:
    features, _ = data("ridge")
    center, bounds = np.linspace(1, 2, features.shape[1]), np.full(len(features), 3.0)
    problem = problems.log_barrier(features, center, bound=bounds[0], l2=L2)
    exact = reference.minimizer("barrier", features, bounds, L2, center=center)
    yield close(jsketch.solve(key(), problem).check().x, exact)
