"""Checks that every process of a cluster has the client's version of plfe."""

import pkgutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from plfe.errors import InputError
from plfe.version import __version__

_VERSION = "plfe:__version__"
_ADVICE = "Install the same version there, or start the cluster from this environment."


def require_version(clients: str) -> None:
    """Fail a task that reached another version of plfe than the one that planned it."""
    if clients != __version__:
        raise InputError(f"A worker has plfe {__version__}, and the client {clients}. {_ADVICE}")


@contextmanager
def versions_watched(client: Any) -> Iterator[Callable[[], None]]:
    """Check the cluster now, and yield a function that checks the workers that have joined since.

    Workers report as they start, because one without plfe dies on the first task that it is sent.
    """
    try:
        # The question is put through the standard library, since plfe may be absent.
        _judge("The scheduler", client.run_on_scheduler(pkgutil.resolve_name, _VERSION))
    except (ImportError, AttributeError):
        _judge("The scheduler", None)
    topic = f"plfe-versions-{uuid.uuid4().hex}"

    def check() -> None:
        for _, (address, found) in client.get_events(topic):
            _judge(f"The worker at {address}", found)

    try:
        with suppress(OSError):  # A worker has just left.
            client.register_plugin(_reporter(topic), name=topic)
        check()
        yield check
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError, KeyError):
                client.unregister_worker_plugin(topic)


def _reporter(topic: str) -> Any:
    from distributed import WorkerPlugin

    class Reporter(WorkerPlugin):
        """A local class is pickled whole, so it reaches a worker that cannot import this module."""

        async def setup(self, worker: Any) -> None:
            try:
                found = pkgutil.resolve_name(_VERSION)
            except (ImportError, AttributeError):
                found = None
            if found != __version__:
                await worker.scheduler.log_event(topic=topic, msg=(worker.address, found))

    return Reporter()


def _judge(who: str, found: str | None) -> None:
    if found != __version__:
        has = f"plfe {found}" if found else "no plfe"
        raise InputError(f"{who} has {has}, and the client has {__version__}. {_ADVICE}")
