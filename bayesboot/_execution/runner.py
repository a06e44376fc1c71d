"""Run a job over its tasks, a bounded number at a time, until done or interrupted."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from bayesboot._engine.baton import holding
from bayesboot._execution.progress import Progress
from bayesboot._execution.remote import Job, JobMissingError, Submit, on_dask, on_executor
from bayesboot._execution.resources import resolve_cores, single_threaded_blas, spreading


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
                        _drain(submit, count, tasks, receive, progress)
        except KeyboardInterrupt:
            return False
        finally:
            progress.close()
        return True

    @contextmanager
    def _workers(self, job: Job) -> Iterator[tuple[Submit, int]]:
        executor = self.executor or ThreadPoolExecutor(
            self.threads, "bayesboot", spreading(self.threads)
        )
        count = getattr(executor, "_max_workers", 16)
        try:
            if isinstance(executor, ThreadPoolExecutor):
                baton = threading.Lock()
                yield (lambda task, resend: executor.submit(_with, baton, job, task)), count
            elif isinstance(executor, Executor):
                with on_executor(executor, job) as submit:
                    yield submit, count
            else:
                with on_dask(executor, job) as submit:
                    yield submit, max(sum(executor.nthreads().values()), 4)
        finally:
            if self.executor is None:
                executor.shutdown(wait=False, cancel_futures=True)


def _with(baton: "threading.Lock", job: Job, task: Any) -> Any:
    with holding(baton):
        return job(task)


def _drain(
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
            while launched < len(tasks) and len(running) < 3 * workers:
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
