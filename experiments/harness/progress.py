"""A run's progress bar. It counts workers where the plan knows their number, or else tasks."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_SECONDS_BETWEEN_LOG_LINES = 10
_counting_workers: list[tqdm] = []


class _Bar(tqdm):
    monitor_interval = 0  # Surrogates draw on every core only beside threads named "jsketch…".


def count_workers(count: int) -> None:
    """For an estimator's `progress`."""
    for bar in _counting_workers:
        bar.update(count)


@contextmanager
def bar(done: int, total: int, task_workers: int | None) -> Iterator[Callable[[int, str], None]]:
    """Yields a function to call with the number of finished tasks and the name of the next."""
    finished, size = threading.Event(), task_workers or 1
    unit = " workers" if task_workers else "task"
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    pace = {"mininterval": 0.1 if is_watched else _SECONDS_BETWEEN_LOG_LINES, "miniters": 1}
    with _Bar(total=total * size, initial=done * size, unit=unit, smoothing=0, **pace) as shown:

        def reach(done: int, name: str) -> None:
            shown.update(done * size - shown.n)
            shown.set_postfix_str(name, refresh=is_watched)

        def tick() -> None:
            # On a terminal the clock keeps running through a long set-up.
            while sys.stderr.isatty() and not finished.wait(1):
                shown.refresh()

        threading.Thread(target=tick, name="jsketch clock", daemon=True).start()
        _counting_workers.extend([shown] if task_workers else [])
        try:
            yield reach
        finally:
            _counting_workers.clear()
            finished.set()
