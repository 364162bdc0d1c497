"""`plfe dashboard`."""

import sys
from typing import Any

import click

from plfe_pipeline.cli.flags.field_flags import mask_file, open_mask, some_field_options
from plfe_pipeline.cli.startup import import_libraries


@click.command()
@click.argument("file", required=False)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    help="By default 5006, or any free port if that is taken. 0 takes any free port.",
)
@click.option(
    "--address",
    default="127.0.0.1",
    show_default=True,
    help="Where to listen. There is no login: whoever can reach it sees the data.",
)
@click.option(
    "--browser/--no-browser",
    default=None,
    help="Open the page. By default, only when run from a terminal.",
)
@some_field_options("group", "x", "y", "mesh", "mask")
def dashboard(
    file: str | None,
    port: int | None,
    address: str,
    browser: bool | None,
    x: str | None,
    y: str | None,
    group: str | None,
    mesh: str | None,
    mask: str | None,
) -> None:
    """Explore a field, the method, an assimilation or an unfinished run in a browser.

    FILE is any file that plfe reads, or the OUT of a run that has not finished. The OUT of plfe
    grid or plfe assimilate opens with its observations and its error. Without FILE the dashboard
    opens on the demo ocean.
    """
    from plfe_pipeline.dashboard.entry import require_extra

    import_libraries(on_cluster=False)
    require_extra()
    from plfe_pipeline.dashboard.data.shown_dataset import open_shown
    from plfe_pipeline.dashboard.server import serve

    # A mask that is in FILE goes by its name, and any other is opened here.
    land: Any = False if mask == "none" else mask
    if mask_file(mask):
        land = open_mask("--mask", mask, None)
    serve(
        open_shown(file, x=x, y=y, group=group, mesh=mesh, mask=land),
        address,
        port,
        sys.stdout.isatty() if browser is None else browser,
        announce=lambda url: click.echo(f"The dashboard is at {url} (Ctrl-C stops it)"),
    )
