"""What the benchmarks share: data, clocks, tables and targets."""

import math
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DATA = Path(os.environ.get("PLFE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def table(title, header, rows):
    """Print Markdown, a row as soon as it is measured."""
    names = [str(name) for name in header]
    print(f"\n### {title}\n\n|", " | ".join(names), "|\n|" + "---|" * len(names))
    for row in rows:
        print("|", " | ".join(str(cell) for cell in row), "|", flush=True)


def best_time(work, repeats=3):
    """The least of several wall-clock times, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def peak_memory():
    """This process's own peak. On Linux, getrusage would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


class Targets:
    """Prints each figure beside its target, and counts the misses."""

    def __init__(self):
        self.missed = 0

    def check(self, name, value, low=-math.inf, high=math.inf):
        limits = (("at least", low), ("at most", high))
        wanted = " and ".join(f"{word} {limit:g}" for word, limit in limits if math.isfinite(limit))
        self.expect(f"{name}: {value:.3g}, wanted {wanted}", low <= value <= high)

    def expect(self, text, met):
        self.missed += not met
        print(f"{'met   ' if met else 'MISSED'} {text}", flush=True)
