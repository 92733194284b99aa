"""Holds BLAS to one thread for a moment, if no other thread could notice.

The count belongs to the whole process. A thread that set a limit of its own meanwhile would take
our 1 for the count to restore, and BLAS would stay serial for good.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

THREAD_NAME = "jsketch"
# Devices take turns, since threadpoolctl obeys only the thread that set a limit.
_turn = threading.Lock()


@contextlib.contextmanager
def serial_if_alone() -> Iterator[bool]:
    """Yields whether BLAS has one thread, by our doing or by the user's."""
    with _turn, contextlib.ExitStack() as stack:
        is_serial = False
        with contextlib.suppress(Exception):  # A BLAS that cannot be limited costs only time.
            # A 1 that is there already may be another's limit, and is not ours to restore.
            if not _is_serial() and all(map(_is_part_of_call, threading.enumerate())):
                stack.enter_context(_libraries().limit(limits=1))
            is_serial = _is_serial()
        yield is_serial


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_serial() -> bool:
    return all(library.num_threads == 1 for library in _libraries().lib_controllers)


def _is_part_of_call(thread: threading.Thread) -> bool:
    """The main thread, ours, and XLA's, which run callbacks and which Python lists as dummies."""
    return thread is threading.main_thread() or thread.name.startswith((THREAD_NAME, "Dummy-"))
