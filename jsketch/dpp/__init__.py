"""Exact sampling from the determinantal point process DPP(AAᵀ/λ)."""

from jsketch.dpp._sample import sample

__all__ = ["sample"]
