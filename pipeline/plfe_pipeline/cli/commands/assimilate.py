"""plfe assimilate."""

from typing import Any

import click

from plfe_pipeline.cli.flags.analysis_flags import (
    analysis_options,
    by_name,
    names,
    parsed_analysis,
    write_analysis,
)
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options
from plfe_pipeline.cli.flags.field_flags import (
    FieldFlags,
    field_options,
    mask_file,
    numbers,
    open_mask,
)
from plfe_pipeline.cli.flags.running import Running, running_options


@click.command()
@click.argument("source", metavar="BACKGROUND")
@click.argument("obs")
@click.argument("out")
@click.option(
    "--method",
    type=click.Choice(["oi", "letkf", "enoi"]),
    default="oi",
    help="Optimal interpolation (the default), the ensemble filter, or OI with a fixed ensemble.",
)
@click.option(
    "--observed", multiple=True, metavar="NAME", help="A measured variable; repeat it for more."
)
@analysis_options
@click.option("--ensemble", metavar="FILE", help="EnOI: the members, on the background's grid.")
@click.option("--member-dim", metavar="NAME", help="Ensembles: the dimension of the members.")
@click.option(
    "--localization",
    metavar="DISTANCE",
    help="Ensembles: where the taper reaches zero. By default, none.",
)
@click.option(
    "--vertical-localization",
    type=float,
    metavar="DEPTH",
    help="Ensembles: the same between levels.",
)
@click.option(
    "--inflation",
    type=float,
    default=1.0,
    metavar="FACTOR",
    help="Ensembles: multiplies the background covariance.",
)
@click.option(
    "--relaxation",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="LETKF: relaxation to the prior spread, from 0 to 1.",
)
@click.option(
    "--reject",
    type=float,
    metavar="N",
    help="Reject observations over N standard deviations from the background.",
)
@fitting_options("limits", "chunks")
@field_options
@running_options
def assimilate(
    source: str,
    obs: str,
    out: str,
    residual: bool,
    flags: FieldFlags,
    running: Running,
    **given: Any,
) -> None:
    """Correct the field or ensemble in BACKGROUND with the observations in OBS.

    Statistics that are left out are fitted, and printed. With several --observed, give each its own
    as in --error temp=0.1 --error salt=0.02.

    With one --var, OUT holds analysis, increment and analysis_error. With several, or with
    --observed, each is prefixed by its variable's name. A .csv OUT is a report with a row for each
    observation, and a .tif OUT holds the fields alone.
    """
    errors = by_name("--background-error", given["background_error"])
    errors = errors.values() if isinstance(errors, dict) else [errors]
    fields = [mask_file(error) for error in errors if isinstance(error, str)]
    inputs = [source, obs, given["ensemble"], *flags.files, *fields]
    write_analysis(
        lambda: _analysis(source, obs, flags, given), obs, out, residual, running, inputs
    )


def _analysis(source: str, obs: str, flags: FieldFlags, given: dict[str, Any]) -> Any:
    import plfe
    from plfe_pipeline.cf.meshes.search import geometry_names
    from plfe_pipeline.cf.references import referenced
    from plfe_pipeline.operators.assimilation.observations.levels import is_depth

    def error_field(error: Any) -> Any:
        if isinstance(error, dict):
            return {name: error_field(each) for name, each in error.items()}
        return open_mask("--background-error", error, *whole) if isinstance(error, str) else error

    (dataset, options), whole = flags.open(source), flags.open_part(source)
    options |= parsed_analysis(given)
    options["prior"] = None if flags.prior == "auto" else options["prior"]
    if (localization := given["localization"]) is not None:
        options["localization"] = numbers("--localization", localization, "a distance", (1,))[0]
    options["background_error"] = error_field(options["background_error"])
    observed = names(given["observed"])
    options["observed"] = observed if len(observed) > 1 else next(iter(observed), None)
    if given["ensemble"]:
        options["ensemble"] = plfe.open_dataset(given["ensemble"])
    one = len(flags.names) == 1 and not observed
    # --var must not lose the covariates, or the depths of sloping levels.
    named = {*(options["covariates"] or ()), *options["columns"]}
    named |= {name for c in dataset.coords.values() for name in referenced(c, "formula_terms")}
    for name, array in whole[0].data_vars.items():
        if (
            flags.names
            and name not in flags.names
            and (name in named or (array.ndim > 2 and is_depth(name, array)))
        ):
            dataset = dataset.assign_coords({name: array.variable})
    if one and geometry_names(dataset):  # One variable alone would lose its mesh's faces.
        options.setdefault("mesh", dataset)
    return plfe.assimilate(dataset[flags.names[0]] if one else dataset, obs, **options)
