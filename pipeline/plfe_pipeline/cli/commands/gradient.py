"""`plfe gradient`."""

from typing import Any

import click

from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import FieldFlags, field_options
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out")
@fitting_options(
    "refine",
    "like",
    "location",
    "resolution",
    "crs",
    "bounds",
    "vectors",
    "chunks",
    "patches-per-task",
)
@field_options
@running_options
def gradient(
    source: str, out: str, like: str | None, flags: FieldFlags, running: Running, **given: Any
) -> None:
    """Write the horizontal derivatives of IN's fields, per metre on a geographic grid.

    One field gives d_dx and d_dy, and several give NAME_d_dx and NAME_d_dy. They are on IN's own
    nodes unless --refine, --like or --resolution gives others.
    """
    given = parsed(**given)

    def build() -> Any:
        import plfe

        dataset, options = flags.open(source)
        result = plfe.gradient(dataset, like=like, **options, **given)
        made = [
            name
            for name in map(str, result.data_vars)
            if name not in dataset and name.endswith(("_d_dx", "_d_dy"))
        ]
        return result.rename({name: name[-4:] for name in made}) if len(made) == 2 else result

    running.write(build, out, inputs=[source, like, *flags.files])
