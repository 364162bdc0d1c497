"""The flags that every computing command shares, and the run that they describe."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import click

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

    def write(self, build: Callable[[], Any], out: str, *, inputs: Sequence[Any] = ()) -> Any:
        """Write the xarray object that `build` returns to `out`, which may be none of `inputs`.

        Returns what was written, or None after a dry run.
        """
        from plfe_pipeline.io.writer import write

        result = build()
        if self.dry_run:
            return None
        write(result, out, overwrite=self.overwrite)
        return result

    def compute(self, build: Callable[[], Any]) -> Any:
        """Return the small xarray object that `build` returns, loaded; or None after a dry run."""
        result = build()
        return None if self.dry_run else result.compute()


def running_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a click command the shared flags, which it receives as one argument, `running`."""

    @functools.wraps(command)
    def with_running(*args: Any, **options: Any) -> Any:
        running = Running(**{field.name: options.pop(field.name) for field in fields(Running)})
        return command(*args, running=running, **options)

    for option in reversed(_OPTIONS):
        with_running = option(with_running)
    return with_running
