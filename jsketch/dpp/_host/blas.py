"""Holds BLAS to one thread while any draws are pending.

Its threads spin while they wait for each other, so beside ours they make a factorization several
times slower. threadpoolctl obeys only the thread that set a limit, and callbacks come on any, so
one thread of ours makes every change.
"""

import contextlib
import functools
import queue
import threading

from threadpoolctl import ThreadpoolController

# Of changes to the number of holders. A finalizer may safely put on this kind of queue.
_requests: queue.SimpleQueue[tuple[int, threading.Event]] = queue.SimpleQueue()
_starting = threading.Lock()


def hold() -> None:
    with _starting:
        _start_serving()
    _request(1).wait()


def release() -> threading.Event:
    """Returns at once, with an event that is set when the release has taken effect."""
    return _request(-1)


@functools.cache
def _start_serving() -> None:
    threading.Thread(target=_serve, name=__name__, daemon=True).start()


def _request(change: int) -> threading.Event:
    _requests.put((change, done := threading.Event()))
    return done


def _serve() -> None:
    controller, limit, holders = functools.cache(ThreadpoolController), contextlib.ExitStack(), 0
    while True:
        change, done = _requests.get()
        holders += change
        with contextlib.suppress(Exception):  # A BLAS that cannot be limited costs only time.
            if holders == change == 1:
                limit.enter_context(controller().limit(limits=1, user_api="blas"))
            elif holders == 0:
                limit.close()
        done.set()
