"""plfe assimilate."""

import warnings
from pathlib import PurePosixPath
from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import fitting_options, parsed
from plfe_pipeline.cli.flags.field_flags import (
    FieldFlags,
    field_options,
    mask_file,
    numbers,
    open_mask,
)
from plfe_pipeline.cli.flags.running import Running, running_options

_RASTERS = (".tif", ".tiff")
_REPORTED = ("obs_x", "obs_y", "obs_value", "obs_error", "innovation", "residual", "status")


@click.command()
@click.argument("source", metavar="BACKGROUND")
@click.argument("obs")
@click.argument("out")
@click.option(
    "--method",
    type=click.Choice(["oi", "letkf"]),
    default="oi",
    help="Optimal interpolation (the default) or the ensemble filter.",
)
@click.option(
    "--observed", metavar="NAME", help="The measured variable, where several are updated."
)
@click.option("--value", default="value", metavar="COLUMN", help="The column of measurements.")
@click.option("--error", default="error", metavar="COLUMN|NUMBER", help="Their standard deviation.")
@click.option(
    "--column",
    "--columns",
    "columns",
    multiple=True,
    metavar="COORDINATE=COLUMN",
    help="The column that holds a coordinate, if it is not found.",
)
@click.option(
    "--length-scale",
    type=float,
    metavar="L",
    help="OI: the correlation length; km on a geographic grid.",
)
@click.option(
    "--background-error",
    metavar="NUMBER|[FILE:]NAME",
    help="OI: the background's standard deviation, a number or a field.",
)
@click.option(
    "--covariance",
    default="gaussian",
    metavar="NAME",
    help="OI: gaussian (the default), matern12, matern32 or matern52.",
)
@click.option("--member-dim", metavar="NAME", help="LETKF: the dimension of the members.")
@click.option(
    "--localization",
    metavar="DISTANCE",
    help="LETKF: where the taper reaches zero. By default, none.",
)
@click.option(
    "--inflation",
    type=float,
    default=1.0,
    metavar="FACTOR",
    help="LETKF: multiplies the background covariance.",
)
@click.option(
    "--relaxation",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="LETKF: relaxation to the prior spread, from 0 to 1.",
)
@click.option("--barriers", is_flag=True, help="Stop corrections at land.")
@click.option(
    "--reject",
    type=float,
    metavar="N",
    help="Reject observations over N standard deviations from the background.",
)
@click.option(
    "--tolerance",
    multiple=True,
    metavar="[COORDINATE=]AMOUNT",
    help="How far an observation may be from its slice, such as 3h or depth=5.",
)
@click.option(
    "--residual/--no-residual",
    default=True,
    help="Whether to sample the analysis at the observations. By default, yes.",
)
@fitting_options("chunks")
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

    With one --var, OUT holds analysis, increment and analysis_error. With several, or with
    --observed, each is prefixed by its variable's name. A .csv OUT is a report with a row for each
    observation, and a .tif OUT holds the fields alone.
    """
    from plfe_pipeline.operators.assimilation.statistics import NONE_USABLE

    suffix = PurePosixPath(out).suffix.lower()
    error = _number_or_text(given["background_error"])
    inputs = [source, obs, *flags.files, mask_file(error) if isinstance(error, str) else None]

    def build() -> Any:
        result = _analysis(source, obs, flags, given)
        return _fit_for(suffix, result if residual else result.drop_vars("residual"), obs)

    if running.dry_run or suffix in _RASTERS:
        running.write(build, out, inputs=inputs)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NONE_USABLE)  # The summary gives it, once.
        running.write(build, out, inputs=inputs)
    _summarise(out, suffix, running.quiet)


def _analysis(source: str, obs: str, flags: FieldFlags, given: dict[str, Any]) -> Any:
    import plfe

    dataset, options = flags.open(source)
    options |= parsed(**given)
    options["prior"] = None if flags.prior == "auto" else options["prior"]
    options["error"] = _number_or_text(given["error"])
    options["columns"] = dict(pair.partition("=")[::2] for pair in given["columns"])
    options["tolerance"] = _tolerance(given["tolerance"])
    if (localization := given["localization"]) is not None:
        options["localization"] = numbers("--localization", localization, "a distance", (1,))[0]
    error = _number_or_text(given["background_error"])
    if isinstance(error, str):
        error = open_mask("--background-error", error, *flags.open_part(source))
    options["background_error"] = error
    one = len(flags.names) == 1 and given["observed"] is None
    return plfe.assimilate(dataset[flags.names[0]] if one else dataset, obs, **options)


def _number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _tolerance(texts: tuple[str, ...]) -> Any:
    pairs = [text.rpartition("=")[::2] for text in texts]
    if len(pairs) > 1 and not all(name for name, _ in pairs):
        raise InputError("Give each of several tolerances as COORDINATE=AMOUNT, such as time=3h.")
    amounts = {name: _number_or_text(amount) for name, amount in pairs}
    return amounts.get("", amounts or None)


def _fit_for(suffix: str, result: Any, obs: str) -> Any:
    """The part of the result that OUT's format can hold."""
    if suffix in _RASTERS:
        return result.drop_dims("obs")
    if suffix != ".csv":
        return result
    import xarray as xr

    from plfe_pipeline.io.read.point_tables import read_table

    table = read_table(obs)
    own = {name: result.variables[name] for name in _REPORTED if name in result.variables}
    given = {name: ("obs", table.values(name)) for name in table.names if name not in own}
    return xr.Dataset({**(given if len(table) == result.sizes["obs"] else {}), **own})


def _summarise(out: str, suffix: str, quiet: bool) -> None:
    """Report on the observations from OUT itself, so that nothing is computed again."""
    from plfe_pipeline.io.read.datasets import open_dataset
    from plfe_pipeline.io.read.point_tables import read_table
    from plfe_pipeline.operators.assimilation import statistics

    stored: Any = out
    if suffix != ".csv":
        dataset = open_dataset(out)
        stored = {name: dataset[name].to_numpy() for name in _REPORTED if name in dataset.variables}
    table = read_table(stored, expect=_REPORTED)
    status = table.values("status")
    if "used" not in status:
        statistics.warn_of_no_observations(status)
    elif not quiet:
        misfits = {name: table.numbers(name) for name in statistics.MISFITS if name in table.names}
        summary = statistics.summarise(misfits, table.numbers("obs_error"), status)
        click.echo(f"Observations: {statistics.count_statuses(status)}")
        click.echo(summary.to_string(float_format="{:.4g}".format))
