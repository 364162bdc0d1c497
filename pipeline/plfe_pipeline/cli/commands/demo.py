"""`plfe demo`."""

from pathlib import Path

import click

import plfe
from plfe_pipeline.cli.flags.running import Running, running_options

_SHAPE = (193, 257)
_REFINE = 4


@click.command()
@click.argument("folder", metavar="[DIR]", default="plfe-demo", type=click.Path(path_type=Path))
@running_options
def demo(folder: Path, running: Running) -> None:
    """Refine a generated ocean four times, and compare the result with the truth.

    DIR (plfe-demo by default) receives the source, ocean.nc; the result, ocean.zarr; and
    ocean.png, a picture of the field, the patches and the true error. Files that an earlier
    demo left there are replaced.
    """
    from dataclasses import replace

    from plfe_pipeline.cli.commands import demo_report

    source_path, store, picture = (folder / f"ocean.{kind}" for kind in ("nc", "zarr", "png"))
    source = plfe.demo_ocean(_SHAPE)
    title = source.attrs["title"]
    if folder.exists() and not folder.is_dir():
        raise plfe.InputError(f"{folder} is a file. Name a folder for the demo's three files.")
    for path in (source_path, store, picture):
        if path.exists() and not running.overwrite and not _is_titled(path, title):
            raise plfe.InputError(
                f"{path} exists and is not the demo's. Name another folder, or add --overwrite."
            )
    if not running.dry_run:
        _make_folder(folder)
    if not (running.dry_run or running.quiet):
        click.echo("The first run after installing takes a few seconds to compile.", err=True)

    running = replace(running, overwrite=True)
    if running.write(lambda: plfe.regrid(source.chunk(), refine=_REFINE), str(store)) is None:
        return
    plfe.write(source, source_path, overwrite=True)
    comparison = demo_report.compare(source.ssh, plfe.open_dataset(store).ssh.load(), _REFINE)
    labelled = demo_report.save_picture(comparison, picture, title)
    if running.quiet:
        return
    click.echo(f"\n{demo_report.error_table(comparison)}\n")
    click.echo(f"Picture: {picture} (field, patches, true error)")
    if not labelled:
        click.echo('         For axes and colour bars, add the plot extra: pip install ".[plot]"')
    click.echo(f"Next:    plfe dashboard {source_path}")


def _is_titled(path: Path, title: str) -> bool:
    try:
        if path.suffix == ".png":
            with path.open("rb") as file:
                return b"Title\0" + title.encode() in file.read(1024)
        return plfe.open_dataset(path).attrs.get("title") == title
    except (OSError, plfe.InputError):
        return False


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise plfe.InputError(f"Cannot make {folder}: {error.strerror}. Name another.") from None
