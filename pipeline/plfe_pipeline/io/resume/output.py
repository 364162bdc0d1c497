"""The path that a run writes, and whether it may be written."""

import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from plfe.errors import InputError
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.location import Location, first_overlapping

# In the work folder: what is at the output's path, in an object store, is an unfinished run's.
UNFINISHED = "output-is-unfinished"
CLAIMS = "claims"


def work_folder(place: Location) -> Folder:
    """Where a run keeps its unfinished work: beside the output, so that a rename can finish it."""
    url = os.path.realpath(place.url) if place.is_local else place.url.rstrip("/")
    return Folder(Location(f"{url}.partial", place.options))


@dataclass(frozen=True)
class Output:
    """`label` is the path as the user gave it, without credentials.

    A store, unlike a file, has `root_files`, and opens once one of them is there.
    """

    place: Location
    label: str
    overwrite: bool
    format_name: str
    root_files: tuple[str, ...]

    def __str__(self) -> str:
        return self.label

    @property
    def folder(self) -> Folder:
        return Folder(self.place)

    @property
    def work(self) -> Folder:
        return work_folder(self.place)

    def refuse_inputs(self, inputs: Iterable[Location]) -> None:
        if place := first_overlapping(dict.fromkeys(inputs), (self.place, self.work.place)):
            raise InputError(
                f"The output {self} is the input {place}, or one lies inside the other. "
                "Choose another name for the output."
            )

    def is_taken(self) -> bool:
        """Whether an earlier result is there. Raises if it is something that is never replaced."""
        if (names := self.work.names()) and CLAIMS not in names and UNFINISHED not in names:
            if not all(name.startswith("job-") or name == "replaced" for name in names):
                raise self._in_the_way()
        elif self.place.is_local and os.path.isfile(self.work.place.url):
            raise self._in_the_way()
        if not self.folder.has():
            return False
        is_folder = os.path.isdir(self.place.url) if self.place.is_local else self.folder.names()
        if not is_folder:
            return True
        if any(map(self.folder.has, self.root_files)):
            return True
        if self.root_files and self.work.has(UNFINISHED):
            return False
        noun = "store" if self.root_files else "file"
        raise InputError(
            f"{self} is a folder and not a {self.format_name} {noun}, so it is never replaced. "
            "Choose another name, or delete the folder."
        )

    def require_free(self) -> None:
        if self.is_taken() and not self.overwrite:
            raise InputError(
                f"{self} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )

    def free_bytes(self) -> int | None:
        """The room on the output's disk; None in an object store."""
        if not self.place.is_local:
            return None
        parent = next(folder for folder in Path(self.place.url).parents if folder.exists())
        if not parent.is_dir():
            raise InputError(f"Cannot write {self}: {parent} is not a folder.")
        if not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {self}: {parent} is read-only. Choose another folder.")
        return shutil.disk_usage(parent).free

    def _in_the_way(self) -> InputError:
        return InputError(
            f"plfe keeps unfinished work in {self.work}, and something else has that name. "
            "Move it, or choose another name for the output."
        )
