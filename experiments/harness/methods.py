"""The methods of the paper's Table 1, each a sketch, an average and a regularizer."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax

import jsketch
from experiments.harness import averaging, plotting
from experiments.harness.results import Result
from experiments.harness.ridge import ExactRidge
from jsketch import sketches

SAMPLINGS = {"uniform": sketches.uniform, "leverage": sketches.leverage}
# By the word before the sampling in a sketch's name: how it draws, and how it is averaged.
_FORMS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "": (lambda base: base, "unweighted"),
    "Bernoulli": (sketches.bernoulli, "determinantal"),
    "surrogate": (sketches.surrogate, "scaled"),
}
_STYLES: dict[str, dict[str, Any]] = {
    "unweighted": {"label": "unweighted averaging", **plotting.series(1)},
    "determinantal": {"label": "determinantal averaging", **plotting.series(0), "linestyle": "--"},
    "scaled": {
        "label": "surrogate, scaled λ′",
        **plotting.series(2),
        **plotting.rule_style("scaled"),
    },
}


def sketch_names(samplings: Iterable[str]) -> list[str]:
    return [f"{form} {sampling}".strip() for sampling in samplings for form in _FORMS]


def pools(
    key: jax.Array,
    ridge: ExactRidge,
    l2: float,
    sketch_name: str,
    size: int,
    num_workers: int,
    estimator: Callable[..., Any] = jsketch.sketch_and_solve,
) -> dict[str, averaging.Pool]:
    """Returns a pool of workers under the name of the method that uses this sketch.

    A surrogate has the scaled λ′ and a plain mean. The others keep λ: exactly m rows get a plain
    mean, and rows included independently, which its theory needs, a mean by determinants.
    """
    form, _, sampling = sketch_name.rpartition(" ")
    derive, kind = _FORMS[form]
    (pool,) = averaging.run_workers(
        key,
        averaging.ridge_problem(ridge, l2),
        derive(SAMPLINGS[sampling](size)),
        [ridge.scaled_l2(l2, size) if kind == "scaled" else l2],
        num_workers,
        "determinantal" if kind == "determinantal" else "uniform",
        estimator,
    )
    return {f"{sketch_name}, {kind}": pool}


def by_sampling(result: Result) -> dict[str, Result]:
    """Splits a result into the methods that share a row sampling."""
    found = {name: [r for r in result.records if name in r["method"]] for name in SAMPLINGS}
    return {name: dataclasses.replace(result, records=own) for name, own in found.items() if own}


def style(method: str) -> dict[str, Any]:
    """Returns keywords for `Axes.plot`."""
    return dict(_STYLES[method.split(", ")[1]])
