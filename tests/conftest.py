import os
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import bayesboot as bb
from tests.support import CHWIRUT, CHWIRUT_START, PUROMYCIN

matplotlib.use("Agg")
os.environ.setdefault("BAYESBOOT_CACHE", str(Path(tempfile.gettempdir()) / "bayesboot-tests"))
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def chwirut():
    return bb.Model(CHWIRUT, bb.load_example("chwirut1"), start=CHWIRUT_START)


@pytest.fixture(scope="session")
def chwirut_result(chwirut):
    return bb.sample(chwirut, random_seed=1)


@pytest.fixture(scope="session")
def puromycin():
    return bb.Model(PUROMYCIN, bb.load_example("puromycin"), start={"Vm": 200, "K": 0.05})


@pytest.fixture(scope="session")
def puromycin_result(puromycin):
    with warnings.catch_warnings(action="ignore", category=bb.BootstrapWarning):
        return bb.sample(puromycin, random_seed=1)
