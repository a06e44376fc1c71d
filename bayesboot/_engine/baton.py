"""One thread at a time in the solver's Python, any number in long native loops.

NumPy releases the interpreter lock for each small operation, and threads that trade it thousands
of times a second are slower than one. A thread therefore holds a baton while it runs a task, and
puts it down only for work that is long and needs no interpreter.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_THREAD = threading.local()
_WORTHWHILE = 2**15  # elements; less work than this is over before another thread wakes


@contextmanager
def holding(baton: "threading.Lock") -> Iterator[None]:
    """Run a task with the baton."""
    with baton:
        _THREAD.baton = baton
        try:
            yield
        finally:
            _THREAD.baton = None


@contextmanager
def released(elements: int) -> Iterator[None]:
    """Let another thread have the baton during native work on this many elements."""
    baton = getattr(_THREAD, "baton", None)
    if baton is None or elements < _WORTHWHILE:
        yield
        return
    baton.release()
    try:
        yield
    finally:
        baton.acquire()
