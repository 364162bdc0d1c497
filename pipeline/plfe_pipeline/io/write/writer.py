"""`plfe.write`: stream a result to a store or a file, so that no finished work is ever lost."""

import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.engine.run.sending import sending_data
from plfe_pipeline.io.formats.csv import as_rows, write_csv
from plfe_pipeline.io.formats.format import FileOut
from plfe_pipeline.io.formats.geotiff_writer import GeotiffFormat
from plfe_pipeline.io.formats.netcdf import NetcdfFormat
from plfe_pipeline.io.formats.zarr_writer import ZarrOut, overviews
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.resume.checkpoint import Checkpoint
from plfe_pipeline.io.resume.job_identity import Origins
from plfe_pipeline.io.resume.output import Output
from plfe_pipeline.io.resume.staging import Staging, earlier_attempt
from plfe_pipeline.io.shards.shard_table import ArrayShards, ShardTable
from plfe_pipeline.io.write.contents import ShardedArray, as_dataset, sharded_arrays
from plfe_pipeline.io.write.estimate import MOST_CHUNKS, estimate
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
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Write a result chunk by chunk, in bounded memory, on the active Dask scheduler.

    Nothing opens at `path` until the output is whole. Meanwhile finished chunks are kept in
    `<path>.partial`, and writing the same result again goes on from them. Values are stored as
    they are, whatever packing or chunking the source had.

    Parameters
    ----------
    obj
        Any Dataset or DataArray, lazy or not. A DataArray with no name is stored as `field`.
    path
        A path, or an fsspec URL such as `s3://bucket/fine.zarr`. Its suffix picks the format:
        `.zarr`, `.nc`, `.tif` or `.csv`.
    overwrite
        Replace an existing store or file, once the new one is whole. An input, or a folder that
        is not a store, is never replaced.
    dry_run
        Only report the size, the tasks and the predicted memory.
    progress
        Whether a long run shows its progress on standard error. By default it does so on a
        terminal and in a notebook.
    check_space
        Refuse an output that is unlikely to fit on its disk.
    storage_options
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
    """
    run = Write(obj, Output.of(path, overwrite, storage_options), check_space)
    return run.rehearse() if dry_run else run.perform(progress)


class Write:
    """One object on its way to one output."""

    def __init__(self, obj: Any, output: Output, check_space: bool) -> None:
        self.start = time.monotonic()
        self.obj, self.output, self.check_space = obj, output, check_space
        is_table = isinstance(obj, pd.DataFrame) and output.format == "CSV"
        self.dataset = xr.Dataset() if is_table else as_dataset(obj)
        self.arrays = sharded_arrays(self.dataset)
        self.origins = Origins.of({array.path: array.variable.data for array in self.lazy})
        output.refuse_inputs([*(place for place, _ in self.origins.files), *_named_sources(obj)])

    @property
    def lazy(self) -> list[ShardedArray]:
        return [array for array in self.arrays if array.is_lazy]

    def rehearse(self) -> Report:
        """Report the cost, and whatever would stop the run, without solving or writing."""
        taken = self.output.is_taken() and not self.output.overwrite
        # Naming the job means listing its input, which can be slow.
        earlier = self._lay_out(self.origins.job() if self.output.work.has() else None)
        if self.output.format == "GeoTIFF":
            GeotiffFormat(self.dataset, self.arrays)
        elif self.output.format == "CSV":
            as_rows(self.dataset)
        report = self._estimate(earlier)
        reasons = [f"{self.output} exists, and there is no --overwrite."] * taken
        tasks = report.chunks
        if 0 < report.chunks <= MOST_CHUNKS:
            shards = ShardTable({**self._blank_table(), **(earlier.shards if earlier else {})})
            shard_tasks = ShardTasks(self.lazy, shards, self.output.folder, self.output.work)
            tasks = shard_tasks.count_tasks(_COUNTED_CHUNKS)
        return replace(report, tasks=tasks, refusals=(*reasons, *report.refusals))

    def perform(
        self, progress: bool | None, cluster: AbstractContextManager | None = None
    ) -> Report:
        """Write the output. `cluster` is entered only for the solves, after the checks."""
        output, cluster = self.output, cluster or nullcontext()
        output.require_free()
        job = self.origins.job() if output.format != "CSV" else None
        report = self._estimate(self._lay_out(job))
        report.refuse()
        if output.format == "CSV":
            with cluster, sending_data():
                write_csv(self.obj, output.place, overwrite=output.overwrite)  # type: ignore[arg-type]
            return self._done(replace(report, chunks=0), output.place.fs.size(output.place.path))
        if job is None and (report.chunks > 1 or output.work.has()):
            reason = f"This run starts afresh and cannot be resumed: {self.origins.unstable}."
            warnings.warn(reason, PlfeWarning, stacklevel=3)
        with Staging(output, job) as staging:
            with cluster:
                finisher = self._finisher()
                staging.begin(self._blank_table())
                self._fill(staging, progress)
            if job != self.origins.job():
                staging.discard()
                raise InputError(f"The input changed while {output} was being written. Run again.")
            size = finisher.finish(staging)
        checkpoint = staging.checkpoint
        report = replace(report, resumed=checkpoint.done_at_start, land=checkpoint.shards.count(0))
        return self._done(report, size)

    def _estimate(self, earlier: Checkpoint | None) -> Report:
        resumed = earlier.done if earlier else 0
        return estimate(self.output, self.dataset, self.lazy, resumed, self.check_space)

    def _done(self, report: Report, size: int) -> Report:
        return replace(report, stored_bytes=size, seconds=time.monotonic() - self.start)

    def _lay_out(self, job: str | None) -> Checkpoint | None:
        """Settle the shards: those of an earlier attempt, even if the tasks' chunks now differ."""
        earlier = earlier_attempt(self.output, job)
        layout = earlier.shards.layout() if earlier else {}
        self.arrays = [replace(a, sharding=layout.get(a.path, a.sharding)) for a in self.arrays]
        if self.output.format == "Zarr":
            self.arrays += overviews(self.dataset, self.arrays)
        return earlier

    def _blank_table(self) -> ShardTable:
        return ShardTable(
            {a.path: ArrayShards.blank(a.variable.dims, a.sharding) for a in self.lazy}
        )

    def _finisher(self) -> ZarrOut | FileOut:
        if self.output.format == "Zarr":
            return ZarrOut(self.dataset, self.arrays)
        kind = NetcdfFormat if self.output.format == "NetCDF" else GeotiffFormat
        return FileOut(kind(self.dataset, self.arrays), self.arrays)

    def _fill(self, staging: Staging, show: bool | None) -> None:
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

            ShardTasks(self.lazy, checkpoint.shards, staging.store, staging.folder).run(
                advance, working
            )


def _named_sources(obj: Any) -> Iterable[Location]:
    """The files that `obj` was opened from, even if it has since been loaded."""
    parts = [obj, *getattr(obj, "data_vars", {}).values()]
    sources = {getattr(part, "encoding", {}).get("source") for part in parts}
    return [Location.of(source) for source in sources if isinstance(source, str)]
