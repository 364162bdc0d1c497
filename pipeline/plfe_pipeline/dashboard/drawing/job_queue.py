"""Compute off the event loop, and show progress, warnings and errors."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import panel as pn

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.dashboard.drawing import widgets

_log = logging.getLogger(__name__)
_catching = threading.Lock()  # catch_warnings changes the whole process.
_at_once = ContextVar("at_once", default=False)


class JobQueue:
    """Does one job at a time. Of the jobs that arrive meanwhile, only the newest is kept."""

    def __init__(self) -> None:
        self._next: tuple[str, Callable[[], Any], Callable[[Any], None]] | None = None
        self._busy = False
        self._cautions: list[str] = []
        self._doing = ""
        self.panel = widgets.html()

    def submit(self, doing: str, compute: Callable[[], Any], draw: Callable[[Any], None]) -> None:
        """Call `compute` in a thread, and then `draw` with its result.

        `doing` is shown meanwhile, unless it is empty.
        """
        if _at_once.get():
            self._finish(draw, self._attempt(compute))
            return
        self._next = (doing, compute, draw)
        if not self._busy:
            self._busy = True
            pn.state.execute(self._drain)

    def report(self, share: float) -> None:
        """Tell the share of the job that is done, from its thread."""
        if pn.state.loaded:
            _on_the_page(partial(self._show_progress, self._doing, share))

    def noting_warnings(self, compute: Callable[[], widgets.T]) -> widgets.T:
        """Call `compute`, and show plfe's warnings once the job ends."""
        with _catching, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PlfeWarning)
            result = compute()
        self._cautions += [str(w.message) for w in caught if issubclass(w.category, PlfeWarning)]
        return result

    async def _drain(self) -> None:
        try:
            while self._next is not None:
                (self._doing, compute, draw), self._next = self._next, None
                _on_the_page(partial(self._show_progress, self._doing))
                outcome = await asyncio.to_thread(self._attempt, compute)
                _on_the_page(partial(self._finish, draw, outcome))
        finally:
            self._busy = False

    def _attempt(self, compute: Callable[[], Any]) -> tuple[Any, str]:
        """The result or None, and HTML to show beside it."""
        self._cautions = []
        try:
            result = compute()
        except InputError as error:
            return None, widgets.box("problem", str(error))
        except Exception as error:
            _log.exception("The dashboard could not compute a view")
            return None, widgets.box("problem", f"This could not be computed: {error}")
        return result, "".join(
            widgets.box("caution", text) for text in dict.fromkeys(self._cautions)
        )

    def _show_progress(self, doing: str, share: float | None = None) -> None:
        if doing:
            note = widgets.box("hint working", f"{doing}…")
            self.panel.object = widgets.progress(share) + note

    def _finish(self, draw: Callable[[Any], None], outcome: tuple[Any, str]) -> None:
        result, message = outcome
        with pn.io.hold():
            self.panel.object = message
            if result is not None:
                draw(result)


@contextmanager
def at_once() -> Iterator[None]:
    """Within this, each job is done before `submit` returns."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


def _on_the_page(change: Callable[[], None]) -> None:
    """Make a change once the page is ready. Panel drops those that are held before then."""
    pn.state.onload(partial(pn.state.execute, change, schedule=True))
