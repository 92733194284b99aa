"""The bar that `progress=True` shows."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

_SECONDS_BETWEEN_LOG_LINES = 10
_listeners: list[Callable[[int], Any]] = []


@contextlib.contextmanager
def bar(unit: str, total: int | None = None) -> Iterator[Any]:
    """As text on stderr, which a notebook shows too, with no widget to install."""
    from tqdm import tqdm  # Only here, as it would slow every import.

    class Bar(tqdm):
        monitor_interval = 0  # Its thread would outlive the bar.

    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    seconds = 0.1 if is_watched else _SECONDS_BETWEEN_LOG_LINES
    with Bar(total=total, unit=f" {unit}", mininterval=seconds, miniters=1) as shown:
        yield shown


def _relay(count: int) -> None:
    for listener in _listeners[-1:]:
        listener(count)


@contextlib.contextmanager
def relayed(update: Callable[[int], Any]) -> Iterator[Callable[[int], None]]:
    """For a program to call back: one function for every bar, so that none compiles it anew."""
    _listeners.append(update)
    try:
        yield _relay
        jax.effects_barrier()
    finally:
        _listeners.remove(update)
