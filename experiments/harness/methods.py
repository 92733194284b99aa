"""The methods of the paper's Table 1, each a sketch, an average and a regularizer."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jsketch
from experiments.harness import averaging, plotting, sketches
from experiments.harness.ridge import ExactRidge


def pools(
    key: jax.Array,
    ridge: ExactRidge,
    l2: float,
    sketch_name: str,
    size: int,
    num_workers: int,
    estimator: Callable[..., Any] = jsketch.sketch_and_solve,
) -> dict[str, averaging.Pool]:
    """Returns a pool of workers for each method that uses this sketch.

    A surrogate has the scaled λ′ and a plain mean. An i.i.d. sample keeps λ, and the same draws
    are averaged both without weights and by determinants.
    """
    surrogate = sketch_name.startswith("surrogate")
    (pool,) = averaging.run_workers(
        key,
        averaging.ridge_problem(ridge, l2),
        sketches.BY_NAME[sketch_name](size),
        [ridge.scaled_l2(l2, size) if surrogate else l2],
        num_workers,
        "uniform" if surrogate else "determinantal",
        estimator,
    )
    if surrogate:
        return {f"{sketch_name}, scaled": pool}
    return {
        f"{sketch_name}, unweighted": pool._replace(log_weights=np.zeros(num_workers)),
        f"{sketch_name}, determinantal": pool,
    }


def style(method: str) -> dict[str, Any]:
    """Returns keywords for `Axes.plot`."""
    sketch_name, kind = method.split(", ")
    line = {
        "scaled": plotting.rule_style("scaled"),
        "unweighted": plotting.rule_style("global"),
        "determinantal": {"linestyle": "--", "marker": "x"},
    }[kind]
    return {**sketches.style(sketch_name, "global"), **line, "label": method}
