"""Checks every entry point under JAX's defaults, and then times jsketch beside its peers.

It is offline, and sized for one H100. docs/accelerators.md describes it.
"""
