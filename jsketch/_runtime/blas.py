"""Holds BLAS to one thread while DPP draws are pending.

Its threads spin while they wait for each other, so beside ours they make a factorization several
times slower. threadpoolctl obeys only the thread that set a limit, and callbacks come on any, so
one thread of ours makes every change.
"""

import contextlib
import functools
import queue
import threading
import weakref

from threadpoolctl import ThreadpoolController

# Of holds, and whether each begins or ends. A finalizer may safely put on this kind of queue.
_requests: queue.SimpleQueue[tuple["Hold", bool, threading.Event]] = queue.SimpleQueue()
_starting = threading.Lock()


class Hold:
    """Arrange its release before acquiring it, since Ctrl-C can come at any moment.

    To release it twice, or unacquired, does no harm. One that is lost ends at the next request.
    """

    def __init__(self) -> None:
        with _starting:
            _start_serving()

    def acquire(self) -> None:
        self._request(True).wait()

    def release(self) -> threading.Event:
        """Returns at once, with an event that is set when the release has taken effect."""
        return self._request(False)

    def _request(self, begins: bool) -> threading.Event:
        _requests.put((self, begins, done := threading.Event()))
        return done


@functools.cache
def _start_serving() -> None:
    threading.Thread(target=_serve, name=__name__, daemon=True).start()


def _serve() -> None:
    controller, limit = functools.cache(ThreadpoolController), contextlib.ExitStack()
    holds: weakref.WeakSet[Hold] = weakref.WeakSet()
    is_held = False
    while True:
        hold, begins, done = _requests.get()
        (holds.add if begins else holds.discard)(hold)
        was_held, is_held = is_held, bool(holds)
        with contextlib.suppress(Exception):  # A BLAS that cannot be limited costs only time.
            if not is_held:
                limit.close()
            elif not was_held:
                limit.enter_context(controller().limit(limits=1, user_api="blas"))
        done.set()
