import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import bayesboot as bb
from bayesboot._silence import silenced
from tests.support import DECAY_START, decay_data


def test_only_the_named_warnings_of_one_thread_are_ignored():
    with warnings.catch_warnings(record=True, action="always") as seen, silenced("own"):
        warnings.warn("own thread", stacklevel=1)
        warnings.warn("another text", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "own text, another thread").result()
        assert len(pickle.loads(pickle.dumps(warnings.filters))) == len(warnings.filters)
    assert [str(w.message) for w in seen] == ["another text", "own text, another thread"]


def test_overlapping_fits_leave_the_filters_as_they_were():
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))
    armed = []

    def model(entered, awaited):
        def curve(x, a, k):
            if armed:
                entered.set()
                assert awaited.wait(30)
                warnings.warn("from a trial point", stacklevel=1)
            return a * np.exp(-k * x[:])

        return bb.Model(curve, decay_data(15), start=DECAY_START)

    first, second = model(first_inside, second_inside), model(second_inside, first_done)
    armed.append(True)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        pool.submit(first.fit).add_done_callback(lambda _: first_done.set())
        assert first_inside.wait(30)
        pool.submit(second.fit).result()
    assert warnings.filters == before
