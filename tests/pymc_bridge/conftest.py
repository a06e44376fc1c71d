import warnings

import pytensor
import pytest

import bayesboot as bb


@pytest.fixture
def run():
    """Sample, and return the result with its warnings as one text, each after its code."""

    def run(model=None, draws=25, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bb.BootstrapWarning)
            result = bb.sample(model, draws=draws, random_seed=1, progressbar=False, **options)
        return result, "\n".join(f"{getattr(w.message, 'code', '')}: {w.message}" for w in caught)

    return run


@pytest.fixture
def interpreted():
    """PyMC's own functions, without the wait for a compiler."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield
