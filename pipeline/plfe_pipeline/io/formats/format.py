"""The record that describes a file type, and the two kinds of writer that it may name."""

import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.resume.staging import Staging
from plfe_pipeline.io.shards.sharded_arrays import ShardedArray
from plfe_pipeline.io.tables.table import Table

Blocks: TypeAlias = Iterator[tuple[Region, np.ndarray]]
# The fields of each group, by the group's path. The root's path is "".
Groups: TypeAlias = dict[str, list[str]]


@dataclass(frozen=True)
class WriteOptions:
    """The options of `plfe.write` that only some formats take. None is the format's default."""

    compress: int | None = None
    zarr_format: int | None = None

    def __post_init__(self) -> None:
        if self.compress not in (None, *range(10)):
            raise InputError(f"compress must be a level from 0 to 9, not {self.compress!r}.")
        if self.zarr_format not in (None, 2, 3):
            raise InputError(f"zarr_format must be 2 or 3, not {self.zarr_format!r}.")


class Writer(ABC):
    """Makes an output from shards. Its constructor refuses what it can without computing.

    Tasks write the lazy ones among `arrays`, to which a writer may add.
    """

    # Whether the shards that tasks write are themselves the output's files.
    keeps_shards: bool = False
    # The part of its raw size that a copy made from the shards is likely to take.
    copy_size: float = 1.0
    # Whether tasks may write into the output's draft, and the bytes to leave free at its start,
    # which are known once `prepare` has run.
    fills_draft: bool = False
    header_size: int | None = None
    takes: ClassVar[tuple[str, ...]] = ()  # of the `WriteOptions`

    def __init__(
        self, dataset: xr.Dataset, arrays: Sequence[ShardedArray], options: WriteOptions
    ) -> None:
        self.dataset, self.arrays, self.options = dataset, list(arrays), options

    def prepare(self) -> None:  # noqa: B027
        """Make the metadata before any solve. This may compute the small variables."""

    @abstractmethod
    def finish(self, staging: Staging) -> int:
        """Put the output in place, now that all its shards are there, and return its size."""


class FileWriter(Writer):
    """Assembles a single file beside the shards, or in a temporary folder for an object store."""

    @abstractmethod
    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        """Create `file` from each array's blocks, of which those that are all NaN may be absent.

        Raise OSError unless the file is whole once it has been closed.
        """

    def finish(self, staging: Staging) -> int:
        local = staging.output.place.is_local
        with (
            nullcontext(staging.folder.place.url) if local else tempfile.TemporaryDirectory()
        ) as where:
            file = os.path.join(where, "output.draft")
            try:
                self.write(file, {array.path: staging.blocks(array) for array in self.arrays})
                size = os.path.getsize(file)
                staging.install_file(file)
            finally:
                if os.path.exists(file):
                    os.unlink(file)
        return size


class Findings(NamedTuple):
    """What is wrong with each file of a store, with its counts of chunks and its proper size."""

    problems: dict[str, str]
    stored: int = 0
    land: int = 0
    nbytes: int = 0


@dataclass(frozen=True)
class Format:
    """A file type. Whatever it cannot do is left out."""

    name: str

    # Is this my file? A file is known by its first bytes, and a store by a file at its root.
    recognises: Callable[[bytes], bool] | None = None
    root_files: tuple[str, ...] = ()

    # How is it opened? `open` gives a group ("" for the root), decoded and with its fields unread.
    open: Callable[[Location, str], xr.Dataset] | None = None
    # Files that differ only in their steps, as one and in their order; None for any others. It is
    # given the names of the coordinates.
    open_series: Callable[..., tuple[xr.Dataset, list[Location]] | None] | None = None
    groups: Callable[[Location], Groups] | None = None
    # A table of points comes from `read_table`, or from `open` if the format `holds_points`.
    read_table: Callable[[Location, Collection[str]], Table] | None = None
    holds_points: bool = False

    # How is it written and checked? A `writer` resumes; a `stream` is made in one go.
    suffixes: tuple[str, ...] = ()
    writer: type[Writer] | None = None
    stream: Callable[[Any], Iterator[bytes]] | None = None
    # None for a store that is not of this format, or not plfe's.
    verify: Callable[[Folder], Findings | None] | None = None
