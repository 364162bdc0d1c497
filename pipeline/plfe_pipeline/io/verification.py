"""`plfe.verify`: compare every file of a store with the checksums that were written with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.formats.registry import FORMATS, listed
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.runs import read_run
from plfe_pipeline.io.write.report import readable_bytes

_MOST_LISTED = 20


@dataclass(frozen=True)
class Verdict:
    """The result of `plfe.verify`. It is true only for a whole, undamaged store.

    Attributes
    ----------
    store
        The path, without credentials.
    problems
        What is wrong with each file, by its name in the store: "missing", "truncated", "altered",
        or "unexpected" for a chunk where land was written. An unfinished store has the one entry
        `{".": "unfinished"}`.
    stored, land
        The chunks that have a file, and those that rightly have none.
    nbytes
        The size that the store should have.
    note
        How far an unfinished store has come.

    Examples
    --------
    >>> import plfe
    >>> report = plfe.write(plfe.demo_ocean(), "whole.zarr", overwrite=True)
    >>> verdict = plfe.verify("whole.zarr")
    >>> bool(verdict), verdict.stored, verdict.land
    (True, 1, 0)
    """

    store: str
    problems: dict[str, str]
    stored: int = 0
    land: int = 0
    nbytes: int = 0
    note: str = ""

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return (
                f"{self.store} is whole: {self.stored:,} stored chunks "
                f"({readable_bytes(self.nbytes)}) match their checksums, "
                f"and {self.land:,} are all land."
            )
        if self.note:
            return f"{self.store} is unfinished: {self.note}"
        shown = list(self.problems.items())[:_MOST_LISTED]
        more = len(self.problems) - len(shown)
        return "\n".join(
            [
                f"{self.store} is damaged. Write it again with --overwrite.",
                *(f"  {problem}: {name}" for name, problem in shown),
                *[f"  and {more:,} more"] * bool(more),
            ]
        )


def verify(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Verdict:
    """Read a Zarr store that plfe wrote, and find its missing, truncated and altered files.

    Parameters
    ----------
    path : str or path
        The store's path, or an fsspec URL.
    storage_options : dict, optional
        Passed to the fsspec file system of a URL.

    Returns
    -------
    Verdict
        It is true only if the store is whole, and its `problems` name each faulty file.

    Raises
    ------
    InputError
        If there is nothing at `path`, or something that plfe did not write as a Zarr store.

    Examples
    --------
    >>> import os
    >>> import plfe
    >>> report = plfe.write(plfe.demo_ocean(), "checked.zarr", overwrite=True)
    >>> plfe.verify("checked.zarr").ok
    True
    >>> os.remove("checked.zarr/ssh/c/0/0")
    >>> plfe.verify("checked.zarr").problems
    {'ssh/c/0/0': 'missing'}
    """
    store = Folder(Location.of(path, storage_options))
    label = str(path) if store.place.is_local else str(store)
    formats = [format for format in FORMATS if format.verify]
    opens = any(store.has(name) for format in formats for name in format.root_files)
    if not opens and (run := read_run(path, storage_options)):
        advice = "It is being written now." if run.running else "Run the same job to resume."
        note = f"at least {run.done:,} of {run.total:,} chunks are written. {advice}"
        return Verdict(label, {".": "unfinished"}, note=note)
    for format in formats:
        if format.verify and (findings := format.verify(store)):
            return Verdict(label, *findings)
    if not store.has():
        raise InputError(f"{label} does not exist. Check the path.")
    kinds = listed(lambda format: format.verify)
    raise InputError(f"{label} has no checksums: only the {kinds} stores that plfe writes do.")
