"""What the benchmarks share: data, clocks, tables and targets."""

import argparse
import math
import multiprocessing
import os
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

DATA = Path(os.environ.get("PLFE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def parse_parts(parser, parts):
    """The command line's options. `parts` holds the parts that it names, or else all of them."""
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part called {unknown.pop()}")
    options.parts = options.parts or list(parts)
    return options


def run_parts(description, parts):
    """Run the parts that the command line names in one scratch folder. True if any missed."""
    options = parse_parts(argparse.ArgumentParser(description=description), parts)
    targets = Targets()
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts:
            parts[part](Path(scratch), targets)
    return bool(targets.missed)


def table(title, header, rows):
    """Print Markdown, a row as soon as it is measured."""
    names = [str(name) for name in header]
    print(f"\n### {title}\n\n|", " | ".join(names), "|\n|" + "---|" * len(names))
    for row in rows:
        print("|", " | ".join(str(cell) for cell in row), "|", flush=True)


def cpu_timed(work):
    """The result, and the CPU seconds that it took on one thread."""
    with threadpool_limits(1):
        start = time.process_time()
        return work(), time.process_time() - start


def child_time(*command, **variables):
    """The processor time of a command in one thread, with some environment variables set."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DASK_NUM_WORKERS"), "1")
    environment = os.environ | one_thread | variables
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    words = list(map(str, command))
    subprocess.run(words, check=True, capture_output=True, env=environment, timeout=600)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def best_time(work, repeats=3, clock=time.perf_counter):
    """The least of several times, in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def peak_memory(pid=None):
    """A process's own peak, in bytes. On Linux, getrusage would count its parent's too.

    Other systems tell only the present size of another process.
    """
    if (status := Path(f"/proc/{pid or 'self'}/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    if pid:
        return psutil.Process(pid).memory_info().rss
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
