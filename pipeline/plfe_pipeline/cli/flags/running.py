"""The flags that every computing command shares, and the run that they describe."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import click

from plfe.errors import InputError
from plfe_pipeline.cli.flags.grouping import grouped
from plfe_pipeline.cli.startup import import_libraries
from plfe_pipeline.cli.summary import summary_of

_OPTIONS = [
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Start N worker processes. By default the command runs in threads.",
    ),
    click.option("--memory-limit", metavar="SIZE", help="Memory for each worker, such as 1GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."),
    click.option("--cluster", metavar="FILE", help="Start the cluster that a YAML file describes."),
    click.option("--dry-run", is_flag=True, help="Print the size, tasks and memory, and stop."),
    click.option("--overwrite", is_flag=True, help="Replace OUT once the new one is whole."),
    click.option(
        "--compress",
        type=int,
        metavar="LEVEL",
        help="Compress a .nc or .tif, at a level from 1 to 9.",
    ),
    click.option(
        "--zarr-format", type=int, metavar="N", help="2 writes a store for GDAL and older readers."
    ),
    click.option("--no-space-check", is_flag=True, help="Start even if the disk looks too small."),
    click.option("--quiet", is_flag=True, help="Show no progress and no summary."),
]


@dataclass(frozen=True)
class Running:
    """Where and how a command computes."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    cluster: str | None = None
    dry_run: bool = False
    overwrite: bool = False
    quiet: bool = False
    no_space_check: bool = False
    compress: int | None = None
    zarr_format: int | None = None

    def write(self, build: Callable[[], Any], out: Any, *, inputs: Sequence[Any] = ()) -> Any:
        """Write the xarray object that `build` returns to `out`, which may be none of `inputs`.

        Returns that object, or None after a dry run.
        """
        import_libraries(self._on_cluster)
        from plfe_pipeline.engine.memory.budget import computing_everything
        from plfe_pipeline.io.formats.format import WriteOptions
        from plfe_pipeline.io.location import locate
        from plfe_pipeline.io.write.writer import Destination, WriteJob

        options = WriteOptions(self.compress, self.zarr_format)
        destination = Destination.of(out, self.overwrite, options)
        output = destination.output
        output.refuse_inputs(place for path in inputs if path for place in locate(path))
        if not self.dry_run:
            output.require_free()
        with computing_everything(), self._planning() as cluster:
            result = build()
            run = WriteJob(result, destination, check_space=not self.no_space_check)
            if self.dry_run:
                click.echo("\n".join([str(run.rehearse()), *summary_of(result)]))
                return None
            report = run.perform(not self.quiet, cluster)
        if not self.quiet:
            click.echo("\n".join([str(report), *summary_of(result)]))
        return result

    def compute(self, build: Callable[[], Any]) -> Any:
        """Return the small xarray object that `build` returns, loaded; or None after a dry run."""
        import_libraries(self._on_cluster)
        from plfe_pipeline.engine.memory.budget import computing_everything
        from plfe_pipeline.engine.run.sending import sending_data
        from plfe_pipeline.io.write.estimate import estimate_in_memory

        with computing_everything(), self._planning() as cluster:
            result = build()
            report = estimate_in_memory(result)
            if self.dry_run:
                click.echo("\n".join([str(report), *summary_of(result)]))
                return None
            report.refuse()
            for line in [] if self.quiet else summary_of(result):
                click.echo(line, err=True)  # The result itself goes to standard output.
            with cluster, sending_data():
                return result.compute()

    @property
    def _on_cluster(self) -> bool:
        return bool(self.workers or self.scheduler or self.cluster)

    @contextmanager
    def _planning(self) -> Iterator[AbstractContextManager]:
        """Plan for the workers that the flags ask for, and yield the cluster, not yet started.

        So a dry run, or a mistake in the input, submits no job and waits for no worker.
        """
        import dask

        from plfe_pipeline.engine.cluster.spec import parse_memory
        from plfe_pipeline.engine.cluster.start import joined, started
        from plfe_pipeline.engine.memory.budget import planning_for, this_machine, tightest_worker

        self._refuse_clashes()
        limit = parse_memory(self.memory_limit, "--memory-limit") if self.memory_limit else None
        if self.scheduler:
            with joined(self.scheduler), planning_for(tightest_worker().within(limit)):
                yield nullcontext()
        elif spec := self._spec(limit):
            with planning_for(spec.worker):
                yield started(spec)
        else:
            worker = this_machine(limit)
            with planning_for(worker), dask.config.set(num_workers=worker.threads):
                yield nullcontext()

    def _spec(self, limit: int | None) -> Any:
        from plfe_pipeline.engine.cluster.spec import ClusterSpec, read_cluster_file

        if not (self.cluster or self.workers):
            return None
        spec = read_cluster_file(self.cluster) if self.cluster else ClusterSpec()
        workers = (self.workers, self.workers) if self.workers else spec.workers
        return replace(spec, workers=workers, memory=limit or spec.memory)

    def _refuse_clashes(self) -> None:
        if self.scheduler and (self.workers or self.cluster):
            other = "--workers" if self.workers else "--cluster"
            raise InputError(
                f"--scheduler joins a cluster that is running, and {other} starts one. Give one."
            )


def running_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a click command the shared flags, which it receives as one argument, `running`."""
    return grouped(command, _OPTIONS, "running", Running)
