"""Runs several commands in turn, for `python -m experiments` and `python -m benchmarks`."""

import sys
from collections.abc import Callable, Iterable

INTERRUPTED = 130  # the exit code that shells give to Ctrl-C


def run_each(names: Iterable[str], run: Callable[[str], int]) -> int:
    """Goes on after a failure but not after an interruption, and returns an exit code."""
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        exit_code = run(name)
        if exit_code == INTERRUPTED:
            return exit_code
        if exit_code:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0
