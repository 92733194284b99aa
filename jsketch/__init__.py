"""Debiased distributed second-order optimization in JAX."""

from jsketch import dpp, problems, sketches
from jsketch._core.status import Status, StatusWarning
from jsketch._dimension import effective_dimension, leverage_scores, scaled_l2
from jsketch._estimators import Estimate, newton_step, sketch_and_solve
from jsketch._solver.solution import Solution
from jsketch._solver.solve import solve

__all__ = [
    "Estimate",
    "Solution",
    "Status",
    "StatusWarning",
    "dpp",
    "effective_dimension",
    "leverage_scores",
    "newton_step",
    "problems",
    "scaled_l2",
    "sketch_and_solve",
    "sketches",
    "solve",
]
