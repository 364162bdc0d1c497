"""`plfe.write`: stream a result to a store or a file, so that no finished work is ever lost."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.engine.run.sending import sending_data
from plfe_pipeline.io.formats.format import Format, WriteOptions, Writer
from plfe_pipeline.io.formats.registry import format_to_write, listed
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.checkpoint import Checkpoint
from plfe_pipeline.io.resume.job_identity import Origins
from plfe_pipeline.io.resume.output import Output
from plfe_pipeline.io.resume.staging import Staging, earlier_attempt
from plfe_pipeline.io.shards.shard_files import ShardFiles
from plfe_pipeline.io.shards.shard_table import ArrayShards, ShardTable
from plfe_pipeline.io.shards.sharded_arrays import ShardedArray, sharded_arrays
from plfe_pipeline.io.write.contents import as_dataset
from plfe_pipeline.io.write.estimate import MOST_CHUNKS, DiskUse, estimate
from plfe_pipeline.io.write.progress import Progress
from plfe_pipeline.io.write.report import Report
from plfe_pipeline.io.write.shard_tasks import ShardTasks

# A dry run builds the tasks of this many chunks of each field, to count them.
_COUNTED_CHUNKS = 24


def write(
    obj: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: bool | None = None,
    check_space: bool = True,
    compress: int | None = None,
    zarr_format: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Write a result chunk by chunk, in bounded memory, on the active Dask scheduler.

    Nothing opens at `path` until the output is whole. Meanwhile finished chunks are kept in
    `<path>.partial`, and writing the same result again goes on from them. A CSV file is
    the exception: it is written in one go, and starts afresh. Values are stored as
    they are, whatever packing or chunking the source had.

    Parameters
    ----------
    obj : xarray.Dataset or xarray.DataArray
        Any Dataset or DataArray, lazy or not. A DataArray with no name is stored as `field`.
    path : str or path
        A path, or an fsspec URL such as `s3://bucket/fine.zarr`. Its suffix picks the format:
        `.zarr`, `.nc`, `.tif` or `.csv`.
    overwrite : bool, default False
        Replace an existing store or file, once the new one is whole. An input, or a folder that
        is not a store, is never replaced.
    dry_run : bool, default False
        Only report the size, the tasks and the predicted memory.
    progress : bool, optional
        Whether a long run shows its progress on standard error. By default it does so on a
        terminal and in a notebook.
    check_space : bool, default True
        Refuse an output that is unlikely to fit on its disk.
    compress : int, optional
        A level from 1 (fastest) to 9 (smallest) at which to compress NetCDF or GeoTIFF, without
        loss. By default, and with 0, they are not compressed. A Zarr store always is.
    zarr_format : {3, 2}, optional
        With 2, the store is Zarr 2 with a file for each chunk, which GDAL and older readers open.
        By default it is Zarr 3, with shards.
    storage_options : dict, optional
        Passed to the fsspec file system of a URL.

    Returns
    -------
    Report
        The figures of the run, which print as a short summary.

    Raises
    ------
    InputError
        If `path` may not be written, another run is writing it, the format cannot hold `obj`, or
        the run cannot fit in memory or on the disk.
    OSError
        If writing fails. Finished chunks are kept.

    Examples
    --------
    >>> import plfe
    >>> ocean = plfe.demo_ocean().chunk(lat=50)
    >>> plfe.write(ocean, "ocean.zarr", dry_run=True).chunks
    2
    >>> plfe.write(ocean, "ocean.nc", compress=4, overwrite=True).fields
    ('ssh: float64, 97 × 129 (lat, lon)',)
    """
    options = WriteOptions(compress, zarr_format)
    job = WriteJob(obj, Destination.of(path, overwrite, options, storage_options), check_space)
    return job.rehearse() if dry_run else job.perform(progress)


@dataclass(frozen=True)
class Destination:
    """An output, with the format that its name asks for and that format's options."""

    output: Output
    format: Format
    options: WriteOptions

    @classmethod
    def of(
        cls,
        path: PathLike,
        overwrite: bool,
        options: WriteOptions,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Destination":
        place = Location.of(path, storage_options)
        label = os.fspath(path) if place.is_local else str(place)
        format = format_to_write(place, label)
        if place.url.startswith(("http://", "https://")):
            raise InputError(f"Cannot write to the web address {label}. Use a path, or s3://.")
        for name, value in asdict(options).items():
            if value is not None and not _takes(format, name):
                raise InputError(
                    f"{name} (--{name.replace('_', '-')}) is only for "
                    f"{listed(partial(_takes, option=name))}, and {label} is {format.name}."
                )
        url = os.path.realpath(place.url) if place.is_local else place.url.rstrip("/")
        place = Location(url, place.options)
        return cls(Output(place, label, overwrite, format.name, format.root_files), format, options)


class WriteJob:
    """One object on its way to one output."""

    def __init__(self, obj: Any, destination: Destination, check_space: bool) -> None:
        self.start = time.monotonic()
        self.obj, self.destination, self.check_space = obj, destination, check_space
        self.output, self.stream = destination.output, destination.format.stream
        is_table = isinstance(obj, pd.DataFrame) and self.stream is not None
        self.dataset = xr.Dataset() if is_table else as_dataset(obj)
        self.arrays = sharded_arrays(self.dataset)
        self.origins = Origins.of({array.path: array.variable.data for array in self.lazy})
        inputs = [*(place for place, _ in self.origins.files), *_named_sources(obj)]
        self.output.refuse_inputs(inputs)

    @property
    def lazy(self) -> list[ShardedArray]:
        return [array for array in self.arrays if array.is_lazy]

    def rehearse(self) -> Report:
        """Report the cost, and whatever would stop the run, without solving or writing."""
        taken = self.output.is_taken() and not self.output.overwrite
        # Naming the job means listing its input, which can be slow.
        earlier = earlier_attempt(
            self.output, self.origins.job() if self.output.work.has() else None
        )
        if self.stream:
            self.stream(self.obj)  # It refuses at once what it cannot hold.
        report = self._estimate(earlier, None if self.stream else self._writer(earlier))
        reasons = [f"{self.output} exists, and there is no --overwrite."] * taken
        tasks = report.chunks
        if 0 < report.chunks <= MOST_CHUNKS:
            shards = ShardTable({**self._blank_table(), **(earlier.shards if earlier else {})})
            homes = {a.path: ShardFiles(self.output.folder, a.path, a.sharding) for a in self.lazy}
            work = ShardTasks(self.lazy, shards, homes, self.output.work)
            tasks = work.count_tasks(_COUNTED_CHUNKS)
        return replace(report, tasks=tasks, refusals=(*reasons, *report.refusals))

    def perform(
        self, progress: bool | None, cluster: AbstractContextManager | None = None
    ) -> Report:
        """Write the output. `cluster` is entered only for the solves, after the checks."""
        output, cluster = self.output, cluster or nullcontext()
        output.require_free()
        if self.stream:
            (report := self._estimate(None, None)).refuse()
            parts = self.stream(self.obj)
            with cluster, sending_data():
                try:
                    output.folder.stream(parts)
                except KeyboardInterrupt as stop:
                    stop.add_note(f"{output} is written in one go, so another run starts afresh.")
                    raise
            return self._done(replace(report, chunks=0), output.place.fs.size(output.place.path))
        job = self.origins.job()
        earlier = earlier_attempt(output, job)
        writer = self._writer(earlier)
        (report := self._estimate(earlier, writer)).refuse()
        if job is None and (report.chunks > 1 or output.work.has()):
            reason = f"This run starts afresh and cannot be resumed: {self.origins.unstable}."
            warnings.warn(reason, PlfeWarning, stacklevel=3)
        with Staging(output, job) as staging:
            with cluster:
                writer.prepare()
                staging.begin(self._blank_table(), writer.keeps_shards, writer.header_size)
                self._store_shards(staging, progress)
                staging.check_draft()
            if job != self.origins.job():
                staging.discard()
                raise InputError(f"The input changed while {output} was being written. Run again.")
            size = writer.finish(staging)
        checkpoint = staging.checkpoint
        report = replace(report, resumed=checkpoint.done_at_start, land=checkpoint.shards.count(0))
        return self._done(report, size)

    def _estimate(self, earlier: Checkpoint | None, writer: Writer | None) -> Report:
        resumed, copy_size = earlier.done if earlier else 0, writer.copy_size if writer else 1.0
        drafts = writer and writer.fills_draft and (earlier is None or earlier.draft)
        room = DiskUse(copy_size, bool(drafts)) if self.check_space else None
        return estimate(self.output, self.dataset, self.lazy, resumed, room)

    def _done(self, report: Report, size: int) -> Report:
        return replace(report, stored_bytes=size, seconds=time.monotonic() - self.start)

    def _writer(self, earlier: Checkpoint | None) -> Writer:
        """Settle the shards: those of an earlier attempt, even if the tasks' chunks now differ."""
        layout = earlier.shards.layout() if earlier else {}
        arrays = [replace(a, sharding=layout.get(a.path, a.sharding)) for a in self.arrays]
        assert self.destination.format.writer is not None
        writer = self.destination.format.writer(self.dataset, arrays, self.destination.options)
        self.arrays = writer.arrays
        return writer

    def _blank_table(self) -> ShardTable:
        return ShardTable(
            {a.path: ArrayShards.blank(a.variable.dims, a.sharding) for a in self.lazy}
        )

    def _store_shards(self, staging: Staging, show: bool | None) -> None:
        if not self.lazy:
            return
        checkpoint = staging.checkpoint
        with Progress(
            str(self.output), checkpoint.done, checkpoint.shards.count(), show
        ) as progress:

            def advance(chunks: int) -> None:
                staging.check_held()
                progress.advance(chunks, checkpoint.workers)

            def working(workers: int) -> None:
                checkpoint.workers = workers
                advance(0)

            homes = {array.path: staging.shards_of(array.path) for array in self.lazy}
            ShardTasks(self.lazy, checkpoint.shards, homes, staging.folder).run(advance, working)


def _takes(format: Format, option: str) -> bool:
    return format.writer is not None and option in format.writer.takes


def _named_sources(obj: Any) -> Iterable[Location]:
    """The files that `obj` was opened from, even if it has since been loaded."""
    parts = [obj, *getattr(obj, "data_vars", {}).values()]
    sources = {getattr(part, "encoding", {}).get("source") for part in parts}
    return [Location.of(source) for source in sources if isinstance(source, str)]
