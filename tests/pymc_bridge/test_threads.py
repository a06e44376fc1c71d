import threading
from concurrent.futures import ThreadPoolExecutor

import pytensor

from bayesboot._pymc.program import uncompiled


def test_overlapping_threads_leave_the_compiler_as_it_was():
    second_inside, first_done = threading.Event(), threading.Event()

    def second():
        with uncompiled():
            second_inside.set()
            first_done.wait(30)

    with pytensor.config.change_flags(cxx="a compiler"), ThreadPoolExecutor(1) as pool:
        with uncompiled():
            future = pool.submit(second)
            second_inside.wait(0.2)  # in vain, if it has to wait for its turn
        first_done.set()
        future.result()
        assert pytensor.config.cxx == "a compiler"
