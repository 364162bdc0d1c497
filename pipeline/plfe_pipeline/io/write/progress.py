"""A progress bar for runs that are long enough to need one."""

import sys
import time
from typing import Any, Self

from plfe_pipeline.io.write.report import readable_seconds

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0


class Progress:
    """Draws a bar on a terminal or in a notebook, and prints a line now and then to a log.

    With `show=None` it stays out of logs.
    """

    def __init__(self, label: str, done: int, total: int, show: bool | None) -> None:
        self._label, self._first, self._done, self._total = label, done, done, total
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._show = self._live if show is None else show
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS
        self._printed = False
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar:
            self._bar.stop()

    def advance(self, chunks: int, workers: int) -> None:
        self._done += chunks
        now, done = time.monotonic(), self._done
        if not workers and done == self._first:
            self._start = now  # Time in a batch queue says nothing of the rate.
        last_line = done == self._total and self._printed
        if not self._show or (now < self._due and not last_line):
            return
        status = f"{done:,}/{self._total:,} chunks"
        if not workers:
            status += ", waiting for workers"
        elif self._first < done < self._total:
            left = (now - self._start) / (done - self._first) * (self._total - done)
            status += f", {readable_seconds(left)} left"
        if self._live:
            self._draw(done, status)
        else:
            print(f"{self._label}: {done / self._total:.0%}, {status}", file=sys.stderr, flush=True)
            self._due, self._printed = now + _LOG_SECONDS, done < self._total

    def _draw(self, done: int, status: str) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TextColumn("{task.fields[status]}"),
                console=Console(stderr=True),
                redirect_stdout=False,
            )
            self._bar.add_task(self._label, total=self._total, completed=done, status=status)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, status=status)
