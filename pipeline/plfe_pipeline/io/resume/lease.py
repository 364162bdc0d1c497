"""Lets one run at a time write an output, on any file system or object store."""

import json
import os
import random
import socket
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from plfe.errors import InputError
from plfe_pipeline.io.folder import DRAFT, Folder

# A holder on another machine, or in another container, is taken to be dead after this silence.
_STALE_SECONDS = 60
_ATTEMPTS = 4


class Lease:
    """Each run writes a claim and then looks for others, so two can never both go ahead."""

    def __init__(self, claims: Folder, output: Any) -> None:
        self._claims, self._output = claims, output
        self._name = uuid.uuid4().hex

    def acquire(self) -> None:
        for attempt in range(_ATTEMPTS):
            try:
                self._write()
            except FileNotFoundError as error:
                # On disk, a run that has just ended may have taken the empty folder away.
                if self._claims.place.is_local and attempt < _ATTEMPTS - 1:
                    continue
                raise InputError(f"Cannot write {self._output}: {error}.") from None
            others = _read(self._claims)
            others.pop(self._name, None)
            living = [claim for claim in others.values() if _is_alive(claim)]
            if not living:
                for name in others:
                    self._claims.remove_file(name)
                return
            # Two runs that start together both step back, and one of them returns first.
            self.release()
            time.sleep(random.uniform(0, 0.1 * (attempt + 1)))
        claim = living[0]
        raise InputError(
            f"Another run (process {claim['pid']} on {claim['host']}) is writing {self._output}. "
            f"Wait for it to finish; if it has been killed, try again in {_STALE_SECONDS} seconds."
        )

    def renew(self) -> None:
        """Show that this run is alive."""
        self.confirm()
        self._write()

    def confirm(self) -> None:
        """Raise InputError if another run has taken over."""
        if self._claims.get(self._name) is None:
            raise InputError(
                f"This run no longer holds {self._output}: another took over while it was "
                "stalled, or its unfinished files were deleted."
            )

    def release(self) -> None:
        self._claims.remove_file(self._name)

    def _write(self) -> None:
        claim = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        claim |= {"started": psutil.Process().create_time(), "pid_space": _pid_space()}
        self._claims.put(self._name, [json.dumps(claim).encode()])


def is_held(claims: Folder) -> bool:
    """Whether a living run holds the lease."""
    return any(map(_is_alive, _read(claims).values()))


def _read(claims: Folder) -> dict[str, Any]:
    found = {}
    for name in claims.names():
        if not name.endswith(DRAFT) and (data := claims.get(name)) is not None:
            try:
                found[name] = json.loads(data)
            except ValueError:
                found[name] = None
    return found


def _pid_space() -> str:
    """What process ids are counted within. Containers can share a host name but not their ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _is_alive(claim: Any) -> bool:
    if not isinstance(claim, dict) or not {"host", "pid", "time", "started"} <= claim.keys():
        return False
    space = _pid_space()
    if claim["host"] != socket.gethostname() or claim.get("pid_space", space) != space:
        return time.time() - claim["time"] < _STALE_SECONDS
    try:
        process = psutil.Process(claim["pid"])
        same = abs(process.create_time() - claim["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
