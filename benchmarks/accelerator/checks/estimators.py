"""A problem's value, d_λ and leverage, Newton steps, inverse Hessians, and a mesh."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jsketch
from benchmarks.accelerator.checks._shared import DIRECT, L2, agrees, close, data, key, reference
from benchmarks.accelerator.parts import Jobs, Row, Settings
from jsketch import problems, sketches

_SIZE, _WORKERS = 60, 2000


def jobs(settings: Settings) -> Jobs:
    surrogate = sketches.surrogate(sketches.leverage(_SIZE))
    bernoulli = sketches.bernoulli(sketches.uniform(2 * _SIZE))
    return {
        "value and gradient": _objective,
        "effective_dimension, leverage_scores and scaled_l2": _spectrum,
        "newton_step, on a mesh": partial(
            _newton_step, surrogate, mesh=jax.make_mesh((jax.device_count(),), ("workers",))
        ),
        "newton_step, determinantal": partial(_newton_step, bernoulli, average="determinantal"),
        "inverse_hessian": partial(_inverse_hessian, surrogate),
    }


def _at_a_point() -> tuple[Any, np.ndarray, Any]:
    """A problem, x, and the exact value, gradient and Hessian there."""
    features, labels = data("logistic")
    x = np.linspace(-0.5, 0.5, features.shape[1])
    exact = reference.model("logistic", features, labels, x, L2)
    return problems.logistic(features, labels, l2=L2), x, exact


def _objective() -> Iterator[Row]:
    problem, x, (value, gradient, _) = _at_a_point()
    yield close(problem.value(x), value, DIRECT, "value")
    yield close(problem.gradient(x), gradient, DIRECT, "gradient")


def _spectrum() -> Iterator[Row]:
    features, _ = data("ridge")
    scores = reference.leverage_scores(features, L2)
    yield close(jsketch.leverage_scores(features, L2), scores, DIRECT, "scores")
    dimension = jsketch.effective_dimension(features, L2)
    yield close(dimension, scores.sum(), DIRECT, "d_λ")
    scaled = jsketch.scaled_l2(L2, dimension, _SIZE)
    yield close(scaled, L2 * (1 - scores.sum() / _SIZE), DIRECT, "λ′")


def _newton_step(sketch: Any, **options: Any) -> Iterator[Row]:
    problem, x, (_, gradient, hessian) = _at_a_point()
    step = jsketch.newton_step(key(), problem, x, sketch, num_workers=_WORKERS, **options).check()
    yield agrees(step.value, step.stderr, np.linalg.solve(hessian, gradient))


def _inverse_hessian(sketch: Any) -> Iterator[Row]:
    problem, x, (_, gradient, hessian) = _at_a_point()
    inverse = jsketch.inverse_hessian(key(), problem, x, sketch, num_workers=_WORKERS).check()
    stderr = inverse.estimate(gradient).check().stderr
    yield agrees(inverse @ gradient, stderr, np.linalg.solve(hessian, gradient))
