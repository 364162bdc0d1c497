import threading

import numpy as np

from plfe._jit.decorators import kernel


def test_a_kernel_with_no_source_file_still_runs():
    sourceless = {"__name__": __name__}
    exec("def double(x):\n    return 2 * x", sourceless)
    assert kernel(sourceless["double"])(21) == 42


def test_a_kernel_releases_the_gil():
    @kernel
    def wait_for_flag(flags):
        flags[0] = 1
        turns = 0
        while turns < 10**8 and np.sort(flags)[0] == 0:
            turns += 1
        return turns < 10**8

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    flags = np.zeros(2)
    threading.Thread(target=answer, daemon=True).start()
    assert wait_for_flag(flags)
