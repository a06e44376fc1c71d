"""Cores, memory and BLAS threads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from bayesboot._arguments import check_count

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A request whose result cannot fit in memory: at once bad input and a lack of memory."""


def resolve_cores(cores: int | None) -> int:
    """The number of threads. Beyond 8 they mostly wait for the interpreter."""
    if cores is not None:
        return check_count("cores", cores)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


def spreading(threads: int) -> Callable[[], None]:
    """An initializer that gives each of our own threads a share of the processors to itself.

    Linux tends to wake a thread on the processor of the one that woke it, so threads that hand
    each other a lock end up taking turns on one.
    """
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    shares = [usable[i::threads] for i in range(threads)] if len(usable) >= threads else []

    def take_share() -> None:
        with suppress(IndexError, OSError):
            share = shares.pop()
            os.sched_setaffinity(0, share)

    return take_share


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that this machine, or its container, cannot hold."""
    if size < 2**27:
        return
    import psutil

    available = psutil.virtual_memory().available
    for path in map(Path, _CGROUP_LIMITS):
        if path.exists() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit))
    if size > available:
        raise TooLargeError(
            f"The result ({what}) would take {size / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {remedy}"
        )


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit is global to a process, so overlapping runs share one."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None


_BLAS = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.reset)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from competing with our threads, and from changing the order of its sums."""
    with _BLAS.lock:
        if not _BLAS.users:
            _BLAS.limit = _controller().limit(limits=1, user_api="blas")
        _BLAS.users += 1
    try:
        yield
    finally:
        with _BLAS.lock:
            _BLAS.users -= 1
            if not _BLAS.users:
                _BLAS.limit.restore_original_limits()
