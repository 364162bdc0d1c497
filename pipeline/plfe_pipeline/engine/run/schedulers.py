"""Runs waves of deliveries on whichever scheduler Dask is using."""

import asyncio
import gc
import itertools
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, TypeAlias

import dask
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode

from plfe_pipeline.engine.cluster_error import ClusterError
from plfe_pipeline.engine.dask_internals import after_each_task
from plfe_pipeline.engine.memory.budget import active_client, tightest_worker
from plfe_pipeline.engine.run.deliveries import dedicate_thread
from plfe_pipeline.engine.run.sending import sending_data
from plfe_pipeline.engine.run.waves import Bundle, Wave, WavePlanner
from plfe_pipeline.engine.versions import versions_watched

_TASKS_PER_THREAD = 8
_TASKS_PER_WAVE = 2000
_POLL_SECONDS = 1.0
# The pause between two looks at the tasks. The last few are looked at more often.
_PAUSE_SECONDS, _SECONDS_A_TASK = 0.15, 0.004
# Dask gives up on a task after four of its workers die, which pre-emption alone can bring about.
_REVIVALS = 2
_FETCH_SECONDS = 30


Delivered: TypeAlias = Callable[[tuple, list[Any]], None]
Working: TypeAlias = Callable[[int], None]


def deliver(
    planner: WavePlanner, bundles: Iterator[Bundle], delivered: Delivered, working: Working
) -> None:
    """Run every delivery, and pass the key and the receipts of each to `delivered`.

    `working` is called now and then with the number of worker processes.
    """
    first = list(itertools.islice(bundles, 1))
    if not first:
        return
    most = _TASKS_PER_WAVE // planner.count_tasks(first)
    client = active_client()
    with versions_watched(client) if client else nullcontext() as check_versions:
        runner = (
            _OnCluster(client, check_versions, delivered, working)
            if client
            else _InProcess(delivered, working)
        )
        # On a cluster, waves overlap, so that a few long tasks do as well as many short ones.
        each = max(_TASKS_PER_THREAD // len(first[0]), 2) if client else _TASKS_PER_THREAD
        sizes = (_wave_size(runner.threads, each, most) for _ in itertools.count())
        runner.run(planner.waves(itertools.chain(first, bundles), sizes))


def _wave_size(threads: int, each: int, most: int) -> int:
    return max(min(each * max(threads, 2), most), threads, 1)


@contextmanager
def _old_objects_uncollected() -> Iterator[None]:
    """A wave's many objects set off a search of all the imports for garbage, while workers wait."""
    if gc.get_freeze_count():  # A command has seen to it, or the user has.
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _InProcess:
    """The threaded, synchronous and multiprocessing schedulers."""

    def __init__(self, delivered: Delivered, working: Working) -> None:
        self.delivered, self.working = delivered, working
        self.threads = tightest_worker().threads
        self.waiting: set[Any] = set()

    def run(self, waves: Iterator[Wave]) -> None:
        # Asking Dask for its default would import distributed, which a small run cannot spare.
        get: Any = get_scheduler() if dask.config.get("scheduler", None) else dask.threaded.get
        self.working(1)
        held: dict[Any, Any] = {}
        stop = threading.Event()
        with ExitStack() as stack:
            options: dict[str, Any] = {}
            if pool := self._pool(get, stop):
                options["pool"] = stack.enter_context(pool)
                stack.callback(stop.set)
            options["callbacks"] = after_each_task(self._finished)
            for wave in waves:
                self.waiting, keep = set(wave.outputs), list(wave.keep)
                receipts, kept = get({**held, **wave.tasks}, [wave.outputs, keep], **options)
                held = {key: DataNode(key, value) for key, value in zip(keep, kept, strict=True)}
                for key, result in zip(wave.outputs, receipts, strict=True):
                    self._finished(key, result)  # Not every scheduler calls back.

    def _pool(self, get: Any, stop: threading.Event) -> Executor | None:
        """One pool for all waves. Leaving it waits, so no task outlives a failed or stopped run."""
        if dask.config.get("pool", None):
            return None
        if get is dask.multiprocessing.get:
            return ProcessPoolExecutor(self.threads, dask.multiprocessing.get_context())
        if get is dask.threaded.get:
            return ThreadPoolExecutor(self.threads, initializer=dedicate_thread, initargs=(stop,))
        return None

    def _finished(self, key: Any, result: Any, *_: Any) -> None:
        if key in self.waiting:
            self.waiting.remove(key)
            for delivery, receipts in result.items():
                self.delivered(delivery, receipts)


class _OnCluster:
    """Submits the next wave while the last still runs, so that no worker waits."""

    def __init__(
        self, client: Any, check_versions: Any, delivered: Delivered, working: Working
    ) -> None:
        self.client, self.delivered, self.working = client, delivered, working
        self.check_versions = check_versions
        self.pending: dict[Any, Any] = {}
        self.held: dict[Any, Any] = {}
        self.revivals: Counter = Counter()
        self._poll()

    def run(self, waves: Iterator[Wave]) -> None:
        from distributed.comm import CommClosedError

        try:
            with _old_objects_uncollected():
                for wave in waves:
                    self._submit(wave)
                    self._wait_until(len(wave.outputs))
                self._wait_until(0)
        except (CancelledError, CommClosedError) as error:
            raise ClusterError("The scheduler was lost, or it cancelled the run.") from error
        finally:
            for future in (*self.pending.values(), *self.held.values()):
                future.release()

    def _submit(self, wave: Wave) -> None:
        keep = [key for key in wave.keep if key not in self.held]
        # A plain dict would be tokenised whole, which costs as much as scheduling it.
        graph = HighLevelGraph.from_collections(f"wave-{uuid.uuid4().hex}", wave.tasks)
        with sending_data():
            futures = self.client.get(graph, [*wave.outputs, *keep], sync=False, fifo_timeout="0s")
        self.held |= zip(keep, futures[len(wave.outputs) :], strict=True)
        for key in self.held.keys() - wave.keep:
            self.held.pop(key).release()
        self.pending |= {future.key: future for future in futures[: len(wave.outputs)]}

    def _wait_until(self, pending: int) -> None:
        """Receipts are fetched in batches: one by one, they would cost as much as their tasks."""
        while len(self.pending) > pending:
            done = [future for future in self.pending.values() if future.done()]
            running = len(self.pending) - len(done)
            if is_due := time.monotonic() - self.polled > _POLL_SECONDS:
                self._poll()
            if done and (is_due or running <= pending or any(f.status != "finished" for f in done)):
                self._collect(done)
            else:
                time.sleep(min(running * _SECONDS_A_TASK, _PAUSE_SECONDS))

    def _collect(self, done: Sequence[Any]) -> None:
        good = {future.key: future for future in done if future.status == "finished"}
        for key, result in self.client.sync(self._fetch, good).items():
            if result is not None:
                for delivery, receipts in result.items():
                    self.delivered(delivery, receipts)
                self.pending.pop(key).release()
        for future in done:
            if future.key in self.pending:
                self._recover(future)

    async def _fetch(self, futures: dict[Any, Any]) -> dict[Any, Any]:
        # If their worker has just died, this would wait until another has come and redone them.
        with suppress(TimeoutError):
            fetching = self.client.gather(futures, errors="skip", asynchronous=True)
            return await asyncio.wait_for(fetching, _FETCH_SECONDS)
        return {}

    def _recover(self, future: Any) -> None:
        from distributed import KilledWorker

        if future.status in ("error", "cancelled"):
            if future.status == "error":
                self._poll()  # A worker without plfe fails in ways that do not say so.
            try:
                future.result()
            except KilledWorker as error:
                self.revivals[future.key] += 1
                if self.revivals[future.key] > _REVIVALS:
                    raise ClusterError(
                        "Every worker that took one of the tasks died, most likely for lack of "
                        "memory. Raise the memory limit, or ask for smaller chunks."
                    ) from error
                future.retry()

    def _poll(self) -> None:
        if self.client.status != "running":
            raise CancelledError
        threads = self.client.nthreads()
        self.check_versions()
        self.threads, self.polled = sum(threads.values()), time.monotonic()
        self.working(len(threads))
