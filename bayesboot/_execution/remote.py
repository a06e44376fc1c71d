"""Getting a job to workers in other processes, once each."""

import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

from bayesboot._execution.resources import single_threaded_blas

Job = Callable[[Any], Any]
#: ``submit(task, resend)`` returns a future; `resend` follows a `JobMissingError`.
Submit = Callable[[Any, bool], Any]

_KEPT_JOBS = 2
_JOBS: dict[str, Job] = {}  # in a worker
_LOADING = threading.Lock()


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        payload = client.submit(bytes, cloudpickle.dumps(job), key=f"bayesboot-job-{token}")
    try:
        yield lambda task, resend: client.submit(_work, token, payload, task, pure=False)
    finally:
        payload.release()
