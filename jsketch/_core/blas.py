"""Holds BLAS to one thread for a moment, if no other thread could notice.

The count belongs to the whole process. A thread that set a limit of its own meanwhile would take
our 1 for the count to restore, and BLAS would stay serial for good.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# Devices take turns, since threadpoolctl obeys only the thread that set a limit.
_turn = threading.Lock()


@contextlib.contextmanager
def serial_if_alone() -> Iterator[bool]:
    """Yields whether BLAS has one thread, by our doing or by the user's."""
    with _turn, contextlib.ExitStack() as stack:
        stack.callback(_forget_foreign_thread)
        is_serial = False
        with contextlib.suppress(Exception):  # A BLAS that cannot be limited costs only time.
            # A 1 that is there already may be another's limit, and is not ours to restore.
            if not _is_serial() and all(map(_is_main_or_foreign, threading.enumerate())):
                stack.enter_context(_libraries().limit(limits=1))
            is_serial = _is_serial()
        yield is_serial


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_serial() -> bool:
    return all(library.num_threads == 1 for library in _libraries().lib_controllers)


def _is_main_or_foreign(thread: threading.Thread) -> bool:
    """Callbacks come on XLA's threads, which Python lists as dummies."""
    return thread is threading.main_thread() or isinstance(thread, threading._DummyThread)


def _forget_foreign_thread() -> None:
    """Before Python 3.13 a dummy, once asked for, is listed as alive for ever."""
    if sys.version_info < (3, 13):
        if isinstance(thread := threading.current_thread(), threading._DummyThread):
            thread._delete()  # type: ignore[attr-defined]
