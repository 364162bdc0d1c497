import threading

import numpy as np

from plfe._jit.decorators import kernel, stage


@stage
def count(counts, which):
    counts[which] += 1


def test_a_kernel_releases_the_gil():
    @kernel
    def wait_for_flag(flags, started):
        turns = 0
        while turns < 10**9 and not flags[0]:
            count(started, turns & 1)
            turns += 1
        return turns < 10**9

    def answer():
        while not started[0]:
            pass
        flags[0] = 1

    flags, started = np.zeros((2, 2), int)
    threading.Thread(target=answer, daemon=True).start()
    assert wait_for_flag(flags, started)
