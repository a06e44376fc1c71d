import _thread
import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import bayesboot as bb
from bayesboot import _parallel
from tests.support import decay, draws_of, messages, quietly, said, sample

MODEL = decay(3000)


def logged_scheme(folder, fatal=False):
    """Exponential weights that note each arrival in a process; if `fatal`, one worker dies."""
    parent = os.getpid()

    class Logged:
        def __init__(self):
            self.calls = 0

        def __setstate__(self, state):
            self.calls = 0
            with open(folder / "arrivals", "a") as file:
                print(os.getpid(), file=file)

        def draw(self, rng, size, n):
            self.calls += 1
            if (
                fatal
                and os.getpid() != parent
                and self.calls == 30
                and not (folder / "died").exists()
            ):
                (folder / "died").touch()
                os._exit(1)
            return rng.exponential(size=(size, n))

        def variance(self, n):
            return 1.0

    return Logged()


def run(folder, executor=None, **options):
    weights = logged_scheme(folder, **options)
    return draws_of(sample(MODEL, 600, weights=weights, executor=executor, engine="numpy"), "k")


def arrivals(folder):
    return (folder / "arrivals").read_text().split()


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_workers_give_the_same_draws_and_get_the_job_once(executor, tmp_path):
    assert np.array_equal(run(tmp_path, executor), run(tmp_path))
    workers = {str(child.pid) for child in multiprocessing.active_children()}
    assert len(arrivals(tmp_path)) == len(set(arrivals(tmp_path))) in (1, 2)
    assert set(arrivals(tmp_path)) <= workers


@pytest.mark.slow
def test_compiled_draws_studies_and_closures_on_workers(executor):
    found, expected = (sample(MODEL, 200, engine="numba", executor=e) for e in (executor, None))
    assert np.array_equal(draws_of(found, "k"), draws_of(expected, "k"))
    options = {
        "datasets": 40,
        "draws": 50,
        "random_seed": 1,
        "noise": lambda rng, d, m: rng.normal(0, m / 20),
    }
    xr.testing.assert_identical(
        *(bb.study.coverage(decay(), executor=e, **options) for e in (executor, None))
    )
    mean = bb.Statistic(lambda x, w: np.average(x, weights=w), np.arange(9.0))
    assert np.array_equal(
        *(draws_of(sample(mean, 50, executor=e), "statistic") for e in (executor, None))
    )


def test_a_lost_dask_worker_changes_nothing(dask, tmp_path):
    assert np.array_equal(run(tmp_path, dask, fatal=True), run(tmp_path))
    assert (tmp_path / "died").exists()


def test_a_worker_without_the_file_is_sent_the_job(processes, tmp_path, monkeypatch):
    monkeypatch.setattr(_parallel.Path, "write_bytes", lambda path, payload: None)
    assert np.array_equal(run(tmp_path, processes), run(tmp_path))
    assert len(arrivals(tmp_path)) == len(set(arrivals(tmp_path))) in (1, 2)


def test_the_user_s_executor_stays_open(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(run(tmp_path, pool), run(tmp_path))
        assert pool.submit(abs, -1).result() == 1


class Hooked(bb.weights.Exponential):
    """Calls `hook` with the number of each block of weights."""

    def __init__(self, hook):
        object.__setattr__(self, "hook", hook)
        object.__setattr__(self, "calls", iter(range(10**9)))

    def draw(self, rng, size, n):
        self.hook(next(self.calls))
        return super().draw(rng, size, n)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_finished_draws(cores, request):
    # A shell starts its background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def hook(call):
        if call == 300:
            _thread.interrupt_main()
        time.sleep(0.002 * (call >= 300))

    with messages() as told:
        result = bb.sample(
            MODEL,
            draws=10_000,
            weights=Hooked(hook),
            cores=cores,
            random_seed=1,
            engine="numpy",
            progressbar=False,
        )
    found = draws_of(result, "k")
    assert 0 < found.size < 40_000 and said(told, "interrupted", f"{found.size:,} of the 40,000")
    expected = sample(MODEL, found.size // 4, weights="exponential", engine="numpy")
    assert found == pytest.approx(draws_of(expected, "k"), rel=1e-9)
    assert bb.interval(result).to_numpy() == pytest.approx(bb.interval(expected).to_numpy())


def test_an_error_in_a_task_comes_through():
    def hook(call):
        if call == 50:
            raise LookupError("block 50")

    with pytest.raises(LookupError, match=r"^block 50$"):
        sample(MODEL, 600, weights=Hooked(hook), cores=2)


def test_blas_has_one_thread_during_a_run_only():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    if not threads():
        pytest.skip("NumPy's BLAS is not one whose threads can be set")
    during = set()
    with threadpool_limits(2):
        sample(decay(), 5, weights=Hooked(lambda call: during.update(threads())))
        assert during == {1} and threads() == {2}


@pytest.mark.parametrize(
    ("quiet", "enabled", "shown"), [(0, True, True), (0, False, False), (1e9, True, False)]
)
def test_the_progress_bar_is_for_long_runs(monkeypatch, capsys, quiet, enabled, shown):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", quiet)
    bb.sample(MODEL, draws=200, progressbar=enabled, engine="numpy")
    captured = capsys.readouterr()
    assert ("800/800" in captured.err) == shown and not captured.out


@pytest.mark.parametrize("closed", [False, True])
def test_a_run_needs_no_standard_error(monkeypatch, tmp_path, closed):
    expected = draws_of(sample(decay(), 20), "k")
    with (tmp_path / "log").open("w") as stream:
        monkeypatch.setattr("sys.stderr", stream if closed else None)
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", -1)
    result = quietly(bb.sample, decay(), draws=20, random_seed=1)
    assert np.array_equal(draws_of(result, "k"), expected)
