"""Ignoring warnings in one thread, without touching what the others see."""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_NOTHING = re.compile("(?!)")


class _ThreadPattern(threading.local):
    """A filter's message pattern, which matches nothing until a thread sets its own `match`."""

    pattern, match = _NOTHING.pattern, _NOTHING.match

    def __reduce__(self) -> Any:  # some libraries send the filters to their workers
        return re.compile, (self.pattern,)


@contextmanager
def silenced(message: str = "", module: str | None = None) -> Iterator[None]:
    """Ignore this thread's warnings whose text and module begin with these patterns.

    `warnings.catch_warnings` restores the whole process's filters as it found them, so two threads
    that overlap leave each other's in place for good. This adds one filter and removes that one.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # there the filters are a thread's own
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message, module=module or "")
            yield
        return
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, module and re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # another thread may have copied the filters
        with suppress(ValueError):  # or reset them
            filters.remove(entry)
