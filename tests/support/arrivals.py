"""Logs how the reference operators of a real regridding come to be on each worker."""

import os
from pathlib import Path

from distributed import WorkerPlugin

from support.jobs import append


class Arrivals(WorkerPlugin):
    name = "arrivals"

    def __init__(self, folder):
        self.log = Path(folder) / "shared.log"

    def transition(self, key, start, finish, **_):
        if str(key).startswith("build_catalogue") and finish == "memory":
            append(self.log, f"{'made' if start == 'executing' else 'received'} {os.getpid()}")


def catalogues_built():
    from plfe.reference.catalogue import build_catalogue

    return build_catalogue.cache_info().misses
