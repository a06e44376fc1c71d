import os
import subprocess
import sys

import numpy as np
import pytest

import bayesboot as bb
from bayesboot._compile import cache, source
from tests.support import DECAY_START, decay_data, sample

SOURCE = "def kernel(x):\n    x[0] = exp(x[0])"
SIGNATURE = cache.types.void(cache.array(1, written=True))


def compiled():
    """Whether the function was compiled, and not loaded. Either way it must work."""
    kernel, x = source.compile_source.__wrapped__(SOURCE, SIGNATURE), np.ones(1)
    kernel(x)
    assert x == pytest.approx(np.e)
    return bool(kernel.stats.cache_misses)


def test_a_file_is_reused_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESBOOT_CACHE", str(tmp_path))
    assert [compiled(), compiled()] == [True, False]
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:900] + bytes(99) + whole[999:]):
        file.write_bytes(damaged)
        assert [compiled(), compiled()] == [True, False]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BAYESBOOT_CACHE", str(tmp_path / "file" / "below"))
    assert [compiled(), compiled()] == [True, True]


def test_processes_share_a_folder(tmp_path, monkeypatch):
    code = "from tests.kernels.test_cache import compiled; compiled()"
    monkeypatch.setenv("BAYESBOOT_CACHE", str(tmp_path))
    both = [subprocess.Popen([sys.executable, "-c", code], env=os.environ) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert not compiled()


def test_fixed_values_share_a_kernel():
    counts = []
    for c in (0.01, 0.02, 0.03):
        model = bb.Model("y ~ a*exp(-k*x) + c", decay_data(), start=DECAY_START, fixed={"c": c})
        found, expected = (sample(model, 5, engine=e).posterior for e in ("numba", "numpy"))
        assert found["k"].values == pytest.approx(expected["k"].values)
        counts.append(source.compile_source.cache_info().misses)
    assert len(set(counts)) == 1


def test_auto_needs_no_compiler(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    model = bb.Model("y ~ a*exp(-k*x)", decay_data(), start=DECAY_START)
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
        bb.sample(model, engine="numba")
