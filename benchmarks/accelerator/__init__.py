"""Checks every entry point under JAX's defaults, and then times jsketch beside its peers.

It is offline, and sized for one H100, where it takes about 5 minutes. It needs only jsketch's own
dependencies and matplotlib. Without scikit-learn or cuML it skips what needs them, and without
CIFAR-10 it makes up data of the same shape. docs/benchmarks.md has figures from it.

It rewrites accelerator.json and accelerator.md after each row, so a run that is cut short keeps
what it has. A peak of memory is that of the part's process so far, so a peer's may be jsketch's.

The exit status is 1 if a check failed, or if jsketch failed or missed its accuracy in a timing. A
missed aim for speed is only reported.
"""
