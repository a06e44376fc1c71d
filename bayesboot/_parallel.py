"""Running a job's tasks on threads, an executor or Dask, within the machine's resources."""

import os
import queue
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from bayesboot._arguments import check_count
from bayesboot._silence import silenced

Job = Callable[[Any], Any]
#: ``submit(task, resend)`` returns a future; `resend` follows a `JobMissingError`.
Submit = Callable[[Any, bool], Any]

_MIN_ELEMENTS_TO_RELEASE_LOCK = 2**15  # less work than this is over before another thread wakes
_MOST_THREADS = 8  # more mostly wait for the interpreter
_QUEUED_PER_WORKER = 3  # tasks: enough to keep it busy, few enough to cancel at once
_QUIET_SECONDS = 1.0  # a shorter run shows no progress bar
_KEPT_JOBS = 2  # in a worker, so that two runs can share it
_ALWAYS_FITS = 2**27  # bytes, for which the free memory is not worth looking up
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNWRITABLE = (AttributeError, OSError, ValueError)  # a missing, broken or closed standard error

_THREAD = threading.local()
_JOBS: dict[str, Job] = {}  # in a worker
_LOADING = threading.Lock()


def _exclusively(lock: "threading.Lock", job: Job, task: Any) -> Any:
    """Run a task under the lock that the threads of its run share.

    NumPy releases the interpreter for each small operation, and threads that trade it thousands of
    times a second are slower than one. So they take turns, except where the lock is `released`.
    """
    with lock:
        _THREAD.lock = lock
        try:
            return job(task)
        finally:
            _THREAD.lock = None


@contextmanager
def released(elements: int) -> Iterator[None]:
    """Let another thread take its turn during native work on this many elements."""
    lock = getattr(_THREAD, "lock", None)
    if lock is None or elements < _MIN_ELEMENTS_TO_RELEASE_LOCK:
        yield
        return
    lock.release()
    try:
        yield
    finally:
        lock.acquire()


class TooLargeError(MemoryError, ValueError):
    """A request whose result cannot fit in memory: at once bad input and a lack of memory."""


def resolve_cores(cores: int | None) -> int:
    """The number of threads."""
    if cores is not None:
        return check_count("cores", cores)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def _pin_to_processors(threads: int) -> Callable[[], None]:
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
    if size < _ALWAYS_FITS:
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


class Progress:
    """Plain text on standard error, which terminals and notebooks both show without widgets."""

    def __init__(self, total: int, unit: str, enabled: bool) -> None:
        self._total, self._unit, self._enabled = total, unit, enabled and sys.stderr is not None
        self._done, self._began = 0, time.monotonic()
        self._bar: Any = None

    def advance(self, count: int) -> None:
        """Count finished work, or with 0 let time pass."""
        self._done += count
        try:
            self._show(count)
        except _UNWRITABLE:
            self._enabled, self._bar = False, None

    def _show(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)
        elif (
            self._enabled
            and self._done < self._total
            and time.monotonic() - self._began > _QUIET_SECONDS
        ):
            from tqdm.std import tqdm

            self._bar = tqdm(
                desc="bayesboot",
                total=self._total,
                initial=self._done,
                unit=f" {self._unit}",
                file=sys.stderr,
                mininterval=0.25,
            )

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            with suppress(*_UNWRITABLE):
                self._bar.close()


class JobMissingError(Exception):
    """A worker has neither seen the job nor can read its file."""


def _work(token: str, source: bytes | str, task: Any) -> Any:
    with _LOADING:
        if token not in _JOBS:
            if isinstance(source, str):
                try:
                    source = Path(source).read_bytes()
                except OSError:
                    raise JobMissingError from None
            while len(_JOBS) >= _KEPT_JOBS:
                del _JOBS[next(iter(_JOBS))]
            _JOBS[token] = cloudpickle.loads(source)
        job = _JOBS[token]
    with single_threaded_blas():
        return job(task)


@contextmanager
def on_executor(executor: Executor, job: Job) -> Iterator[Submit]:
    """Tasks name a private file. A worker on another machine asks for the job itself."""
    token, payload = uuid.uuid4().hex, cloudpickle.dumps(job)
    with tempfile.TemporaryDirectory(prefix="bayesboot-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, token)
        path.write_bytes(payload)
        yield lambda task, resend: executor.submit(
            _work, token, payload if resend else str(path), task
        )


@contextmanager
def on_dask(client: Any, job: Job) -> Iterator[Submit]:
    """The job is a task's result: unlike scattered data, that outlives the loss of any worker."""
    token = uuid.uuid4().hex
    with silenced("Sending large graph"):
        payload = client.submit(bytes, cloudpickle.dumps(job), key=f"bayesboot-job-{token}")
    try:
        yield lambda task, resend: client.submit(_work, token, payload, task, pure=False)
    finally:
        payload.release()


def _is_dask(executor: Any) -> bool:
    return all(hasattr(executor, name) for name in ("submit", "scatter", "nthreads"))


@dataclass
class Runner:
    """Where a job runs. What a task returns does not depend on it."""

    cores: int | None = None
    executor: Any = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        self.threads = resolve_cores(self.cores)
        known = self.executor is None or isinstance(self.executor, Executor)
        if not known and not _is_dask(self.executor):
            raise TypeError(
                "executor must be a concurrent.futures executor or a dask.distributed Client, "
                f"not {type(self.executor).__name__}."
            )

    def run(
        self,
        job: Job,
        tasks: Sequence[Any],
        receive: Callable[[Any, Any], int],
        total: int,
        unit: str,
        *,
        threaded: bool = True,
    ) -> bool:
        """Hand each task and its result to `receive`, which returns the units that it got.

        A job that holds the interpreter is not `threaded`. Returns False after Ctrl-C.
        """
        progress = Progress(total, unit, self.progressbar)
        try:
            with single_threaded_blas():
                if self.executor is None and (min(self.threads, len(tasks)) == 1 or not threaded):
                    for task in tasks:
                        progress.advance(receive(task, job(task)))
                else:
                    with self._workers(job) as (submit, count):
                        _collect(submit, count, tasks, receive, progress)
        except KeyboardInterrupt:
            return False
        finally:
            progress.close()
        return True

    @contextmanager
    def _workers(self, job: Job) -> Iterator[tuple[Submit, int]]:
        executor = self.executor or ThreadPoolExecutor(
            self.threads, "bayesboot", _pin_to_processors(self.threads)
        )
        count = getattr(executor, "_max_workers", 16)
        try:
            if isinstance(executor, ThreadPoolExecutor):
                lock = threading.Lock()
                yield (lambda task, resend: executor.submit(_exclusively, lock, job, task)), count
            elif isinstance(executor, Executor):
                with on_executor(executor, job) as submit:
                    yield submit, count
            else:
                with on_dask(executor, job) as submit:
                    yield submit, max(sum(executor.nthreads().values()), 4)
        finally:
            if self.executor is None:
                executor.shutdown(wait=False, cancel_futures=True)


def _collect(
    submit: Submit,
    workers: int,
    tasks: Sequence[Any],
    receive: Callable[[Any, Any], int],
    progress: Progress,
) -> None:
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    running: dict[int, Any] = {}

    def launch(position: int, resend: bool = False) -> None:
        running[position] = submit(tasks[position], resend)
        running[position].add_done_callback(lambda _: finished.put(position))

    try:
        launched = 0
        while running or launched < len(tasks):
            while launched < len(tasks) and len(running) < _QUEUED_PER_WORKER * workers:
                launch(launched)
                launched += 1
            try:
                position = finished.get(timeout=0.1)  # a wait without end ignores Ctrl-C on Windows
            except queue.Empty:
                progress.advance(0)
                continue
            try:
                result = running.pop(position).result()
            except JobMissingError:
                launch(position, resend=True)
            else:
                progress.advance(receive(tasks[position], result))
    finally:
        for future in running.values():
            future.cancel()
