"""From a prepared sketch to an averaged estimate: local solves and the worker axis."""
