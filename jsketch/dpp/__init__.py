"""Exact sampling from the determinantal point process DPP(AAᵀ/λ).

Only `__all__` is public. The other names are for the library's higher layers.
"""

from jsketch.dpp._choice import METHODS, prepare_indices, resolve_method
from jsketch.dpp._process import Draws, Process
from jsketch.dpp._sample import sample
from jsketch.dpp._spectral import prepare_spectral

__all__ = ["sample"]


def __dir__() -> list[str]:
    return __all__
