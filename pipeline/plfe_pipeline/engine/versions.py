"""Checks that every process of a cluster has the client's version of plfe."""

import pkgutil
from typing import Any

from plfe.errors import InputError
from plfe.version import __version__

_ADVICE = "Install the same version there, or start the cluster from this environment."


def require_version(clients: str) -> None:
    """Fail a task that reached another version of plfe than the one that planned it."""
    if clients != __version__:
        raise InputError(f"A worker has plfe {__version__}, and the client {clients}. {_ADVICE}")


class VersionCheck:
    """Asks the scheduler once, and each worker when it is first seen."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        try:
            # The question is put through the standard library, since plfe may be absent.
            found = client.run_on_scheduler(pkgutil.resolve_name, "plfe:__version__")
        except (ImportError, AttributeError) as error:
            found = error
        _judge("The scheduler", found)

    def new_workers(self, addresses: set[str]) -> None:
        if new := sorted(addresses - self._checked):
            answers = self._client.run(
                pkgutil.resolve_name, "plfe:__version__", workers=new, on_error="return"
            )
            for address, found in answers.items():
                _judge(f"The worker at {address}", found)
            self._checked.update(new)


def _judge(who: str, found: Any) -> None:
    if isinstance(found, ImportError | AttributeError):
        raise InputError(f"{who} has no plfe, and the client has {__version__}. {_ADVICE}")
    # Any other failure is a worker that has just left.
    if isinstance(found, str) and found != __version__:
        raise InputError(f"{who} has plfe {found}, and the client {__version__}. {_ADVICE}")
