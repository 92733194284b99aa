"""Sketches: small immutable descriptions of a random m × n matrix S with E[SᵀS] = I."""

from jsketch.sketches._base import Sketch
from jsketch.sketches._projection import gaussian, rademacher
from jsketch.sketches._row_sampling import leverage, row_norm, row_sampling, uniform
from jsketch.sketches._sparse_sign import sparse_sign
from jsketch.sketches._surrogate import surrogate

__all__ = [
    "Sketch",
    "gaussian",
    "leverage",
    "rademacher",
    "row_norm",
    "row_sampling",
    "sparse_sign",
    "surrogate",
    "uniform",
]
