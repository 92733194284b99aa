"""`solve_path` with leave-one-out, and `solve` under `vmap` and `grad`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jsketch
from benchmarks.accelerator.checks._shared import L2, close, data, key, reference
from benchmarks.accelerator.parts import Jobs, Row, Settings
from jsketch import problems

_L2S = np.array([100.0, 10.0, 1.0])


def jobs(settings: Settings) -> Jobs:
    paths: Jobs = {f"solve_path, {loss}": partial(_path, loss) for loss in ("ridge", "logistic")}
    return paths | {"vmap": _vmap, "grad": _grad}


def _path(loss: str) -> Iterator[Row]:
    features, targets = data(loss)
    problem = getattr(problems, loss)(features, targets, l2=1.0, intercept=True)
    path = jsketch.solve_path(key(), problem, _L2S, leave_one_out=True).check()
    design, exact, left_out = reference.with_intercept(features), [], []
    for l2 in _L2S:
        exact.append(x := reference.minimizer(loss, features, targets, l2, intercept=True))
        # One Newton step from the full fit, which for ridge is exact.
        *_, hessian = reference.model(loss, features, targets, x, l2, intercept=True)
        reach = np.sum(design * np.linalg.solve(hessian, design.T).T, axis=1)
        _, slope, curvature = reference.derivatives(loss, design @ x, targets)
        margins = design @ x + slope * reach / (1 - curvature * reach)
        left_out.append(reference.derivatives(loss, margins, targets)[0].mean())
    yield close(path.x, np.array(exact), what="coefficients")
    yield close(path.leave_one_out_loss, np.array(left_out), what="leave-one-out loss")


def _solved(features: Any, labels: Any, l2: Any) -> jsketch.Solution:
    return jsketch.solve(key(), problems.logistic(features, labels, l2=l2))


def _vmap() -> Iterator[Row]:
    lanes = *(np.array(np.split(part, len(_L2S))) for part in data("logistic")), _L2S
    exact = [reference.minimizer("logistic", *lane) for lane in zip(*lanes, strict=True)]
    yield close(jax.jit(jax.vmap(_solved))(*lanes).check().x, np.array(exact))


def _grad() -> Iterator[Row]:
    features, labels = data("logistic")
    found = jax.jit(jax.grad(lambda l2: _solved(features, labels, l2).x[0]))(L2)
    x = reference.minimizer("logistic", features, labels, L2)
    *_, hessian = reference.model("logistic", features, labels, x, L2)
    yield close(found, -np.linalg.solve(hessian, x)[0], what="derivative in l2")
