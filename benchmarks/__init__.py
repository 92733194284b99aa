"""Speed and memory against peers. Run `python -m benchmarks --list` in the source folder."""

import os

# Measurements run in child processes, which could not start beside a parent that holds the GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
