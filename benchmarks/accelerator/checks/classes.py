"""`solve` for softmax: dense, sparse, and at a size whose costs overflow 32 bits."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse

import jsketch
from benchmarks import _workloads
from benchmarks.accelerator.checks._shared import FIT, data, fit, key
from benchmarks.accelerator.parts import Jobs, Row, Settings, judged


def jobs(settings: Settings) -> Jobs:
    n, d = (10_000, 400) if settings.quick else (60_000, 784)
    return {
        "softmax": partial(fit, "softmax"),
        "softmax, sparse": partial(fit, "softmax", density=0.3, stored=scipy.sparse.csr_array),
        f"softmax, {n:,} × {d}": partial(_large, n, d),
    }


def _large(n: int, d: int) -> Iterator[Row]:
    # NumPy's Hessian would take minutes. With so large an l2 the gradient bounds the error closely.
    (features, labels), l2 = data("softmax", n, d), n / 100
    x = jsketch.solve(key(), jsketch.problems.softmax(features, labels, l2=l2)).check().x
    bound = _workloads.softmax_bound(features, labels, l2, np.asarray(x, float))
    yield {"what": "bound on the relative error"} | judged(bound, FIT)
