"""`plfe verify`."""

import click


@click.command()
@click.argument("store")
@click.option("--quiet", is_flag=True, help="Print nothing about a store that is whole.")
def verify(store: str, quiet: bool) -> None:
    """Check every file of a Zarr store against the checksums that were written with it.

    Exits with 0 if STORE is whole, 1 if it is damaged or unfinished, and 2 if it is not a store
    that plfe wrote.
    """
    import plfe

    verdict = plfe.verify(store)
    if not (verdict and quiet):
        click.echo(verdict)
    raise click.exceptions.Exit(0 if verdict else 1)
