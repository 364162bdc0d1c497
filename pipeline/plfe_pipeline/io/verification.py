"""`plfe.verify`: compare every file of a store with the checksums that were written with it."""

import itertools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.engine.memory.budget import this_machine
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.formats.zarr_manifest import MANIFEST, Manifest
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.output import ROOT_FILES
from plfe_pipeline.io.resume.runs import read_run
from plfe_pipeline.io.shards.shard_table import UNREADABLE, ShardTable
from plfe_pipeline.io.shards.sharding import Receipt
from plfe_pipeline.io.write.report import readable_bytes

_MOST_LISTED = 20
_MOST_THREADS = 8
_BATCH = 256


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
        listed = list(self.problems.items())[:_MOST_LISTED]
        more = len(self.problems) - len(listed)
        return "\n".join(
            [
                f"{self.store} is damaged. Write it again with --overwrite.",
                *(f"  {problem}: {name}" for name, problem in listed),
                *[f"  and {more:,} more"] * bool(more),
            ]
        )


def verify(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Verdict:
    """Read a Zarr store that plfe wrote, and find its missing, truncated and altered files.

    Parameters
    ----------
    path
        The store's path, or an fsspec URL.
    storage_options
        Passed to the fsspec file system of a URL.

    Raises
    ------
    InputError
        If there is nothing at `path`, or something that plfe did not write as a Zarr store.
    """
    store = Folder(Location.of(path, storage_options))
    label = str(path) if store.place.is_local else str(store)
    root, data = store.get(ROOT_FILES[0]), store.get(MANIFEST)
    if root is None and (run := read_run(path, storage_options)):
        advice = "It is being written now." if run.running else "Run the same job to resume."
        note = f"at least {run.done:,} of {run.total:,} chunks are written. {advice}"
        return Verdict(label, {".": "unfinished"}, note=note)
    if data is None:
        if root is not None and b'"plfe_format"' in root:
            return Verdict(label, {MANIFEST: "missing"})
        if not store.has():
            raise InputError(f"{label} does not exist. Check the path.")
        raise InputError(f"{label} has no checksums: only the Zarr stores that plfe writes do.")
    try:
        manifest = Manifest.from_bytes(data)
    except InputError:
        raise
    except UNREADABLE:
        return Verdict(label, {MANIFEST: "altered"})
    expected = {**manifest.files, **dict(manifest.shards.files())}
    shards, nbytes = manifest.shards, sum(receipt.size for receipt in expected.values())
    problems = _problems(store, expected, shards)
    return Verdict(label, problems, shards.count() - shards.count(0), shards.count(0), nbytes)


def _problems(store: Folder, expected: dict[str, Receipt], shards: ShardTable) -> dict[str, str]:
    found = {name for name, _, _ in store.files()}
    problems = dict.fromkeys(expected.keys() - found, "missing")
    for name in found - expected.keys():
        if shards.entry_of(name):
            problems[name] = "unexpected"

    def fault(name: str) -> str | None:
        data, entry = store.get(name) or b"", shards.entry_of(name)
        if (entry.sharding.receipt(data) if entry else Receipt.of_file(data)) == expected[name]:
            return None
        return "truncated" if len(data) < expected[name].size else "altered"

    names = iter(found & expected.keys())
    with ThreadPoolExecutor(min(2 * this_machine().threads, _MOST_THREADS)) as pool:
        while batch := list(itertools.islice(names, _BATCH)):
            problems |= {n: f for n, f in zip(batch, pool.map(fault, batch), strict=True) if f}
    return dict(sorted(problems.items()))
