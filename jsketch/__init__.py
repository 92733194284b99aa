"""Debiased distributed second-order optimization in JAX."""

import importlib as _importlib
import typing as _typing

from jsketch import dpp, optimizers, problems, sketches
from jsketch._clients import average, local_solve
from jsketch._inverse import inverse_hessian
from jsketch._leverage import effective_dimension, leverage_scores
from jsketch._runtime import Status, StatusWarning
from jsketch._solver import Solution, solve, solve_path
from jsketch._workers import Estimate
from jsketch.estimators import newton_step, scaled_l2, sketch_and_solve

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Solution",
    "Status",
    "StatusWarning",
    "average",
    "dpp",
    "effective_dimension",
    "inverse_hessian",
    "leverage_scores",
    "local_solve",
    "newton_step",
    "optimizers",
    "problems",
    "scaled_l2",
    "sketch_and_solve",
    "sketches",
    "solve",
    "solve_path",
]


def __getattr__(name: str) -> _typing.Any:
    # scikit-learn is an extra, and slow to import.
    if name == "sklearn":
        return _importlib.import_module("jsketch.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
