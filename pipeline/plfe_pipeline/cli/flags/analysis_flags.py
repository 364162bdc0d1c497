"""The flags that `plfe assimilate` and `plfe grid` share, and how both write and report."""

import re
import warnings
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.evaluation_flags import parsed
from plfe_pipeline.cli.flags.running import Running

_RASTERS = (".tif", ".tiff")
_REPORTED = (
    "obs_x",
    "obs_y",
    "obs_variable",
    "obs_value",
    "obs_error",
    "innovation",
    "residual",
    "held_out",
    "held_out_error",
    "status",
)
_OPTIONS = [
    click.option("--value", default="value", metavar="COLUMN", help="The column of measurements."),
    click.option(
        "--error",
        multiple=True,
        metavar="COLUMN|NUMBER",
        help="Their standard deviation. By default the column error, or else fitted.",
    ),
    click.option(
        "--column",
        "--columns",
        "columns",
        multiple=True,
        metavar="COORDINATE=COLUMN",
        help="The column that holds a coordinate, if it is not found.",
    ),
    click.option(
        "--length-scale",
        multiple=True,
        metavar="L",
        help="The correlation length; km on a geographic grid. By default, fitted.",
    ),
    click.option(
        "--background-error",
        multiple=True,
        metavar="NUMBER|[FILE:]NAME",
        help="The background's standard deviation. By default, fitted.",
    ),
    click.option(
        "--covariance",
        multiple=True,
        metavar="NAME",
        help="gaussian, matern12, matern32, matern52, or the JSON that a fit printed.",
    ),
    click.option(
        "--vertical-scale", type=float, metavar="S", help="The correlation length between levels."
    ),
    click.option("--time-scale", metavar="DURATION", help="The same between times, such as 5D."),
    click.option(
        "--covariates",
        "--covariate",
        multiple=True,
        metavar="NAME",
        help="A column, and a variable of the grid, that joins the mean.",
    ),
    click.option("--barriers", is_flag=True, help="Stop corrections at land."),
    click.option(
        "--cross-validate",
        is_flag=True,
        help="Compare each observation with the analysis of the others.",
    ),
    click.option(
        "--buddy-check",
        type=float,
        metavar="N",
        help="Reject those over N standard deviations from that.",
    ),
    click.option(
        "--tolerance",
        multiple=True,
        metavar="[COORDINATE=]AMOUNT",
        help="How far an observation may be from its slice, such as 3h or depth=5.",
    ),
    click.option(
        "--extend",
        default=0,
        metavar="K",
        help="Use observations on land within K cells of a wet node.",
    ),
    click.option(
        "--residual/--no-residual",
        default=True,
        help="Whether to sample the analysis at the observations. By default, yes.",
    ),
]


def analysis_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def parsed_analysis(given: dict[str, Any]) -> dict[str, Any]:
    """The flags as the Python calls take them. A background error may still name a field."""
    options = parsed(**given)
    options["columns"] = dict(pair.partition("=")[::2] for pair in given["columns"])
    options["tolerance"] = by_name("--tolerance", given["tolerance"])
    options["covariates"] = names(given["covariates"]) or None
    options["time_scale"] = number_or_text(given["time_scale"])
    for name in ("error", "length_scale", "background_error", "covariance"):
        options[name] = by_name(f"--{name.replace('_', '-')}", given[name])
    options["error"] = "error" if options["error"] is None else options["error"]
    return options


def names(texts: tuple[str, ...]) -> list[str]:
    return [name.strip() for text in texts for name in text.split(",")]


def number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def by_name(flag: str, texts: tuple[str, ...]) -> Any:
    """One amount, or a dict from the form NAME=AMOUNT."""
    pairs = [("", t) if not re.match(r"\w+=", t) else t.partition("=")[::2] for t in texts]
    if len({bool(name) for name, _ in pairs}) > 1 or (
        flag == "--tolerance" and len(pairs) > 1 and not pairs[0][0]
    ):
        raise InputError(
            f"Give each of several {flag} as NAME=AMOUNT, such as time=3h or temp=0.5."
        )
    amounts = {name: number_or_text(amount) for name, amount in pairs}
    return amounts.get("", amounts or None)


def write_analysis(
    analyse: Callable[[], Any],
    obs: str,
    out: str,
    residual: bool,
    running: Running,
    inputs: list[Any],
) -> None:
    """Write the part of an analysis that OUT's format can hold, and report on it."""
    from plfe_pipeline.operators.assimilation.statistics import MOSTLY_UNUSABLE, NONE_USABLE

    suffix, made = PurePosixPath(out).suffix.lower(), []

    def build() -> Any:
        made.append(result := analyse())
        return _fit_for(suffix, result if residual else result.drop_vars("residual"), obs)

    summarised = not (running.dry_run or suffix in _RASTERS)
    with warnings.catch_warnings():
        if summarised:  # The summary gives these, once.
            warnings.filterwarnings("ignore", f"{NONE_USABLE}|{MOSTLY_UNUSABLE}")
        running.write(build, out, inputs=inputs)
    if made and not running.quiet:
        _print_statistics(made[-1].attrs)
    if made and summarised:
        _summarise(made[-1] if "point" in made[-1].dims else out, suffix, running.quiet)


def _fit_for(suffix: str, result: Any, obs: str) -> Any:
    if suffix in _RASTERS or (suffix == ".csv" and "point" in result.dims):
        return result.drop_dims("obs")
    if suffix != ".csv":
        return result
    import xarray as xr

    from plfe_pipeline.io.read.point_tables import read_table

    table = read_table(obs)
    own = {name: result.variables[name] for name in _REPORTED if name in result.variables}
    given = {name: ("obs", table.values(name)) for name in table.names if name not in own}
    return xr.Dataset({**(given if len(table) == result.sizes["obs"] else {}), **own})


def _print_statistics(attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        if re.search(r"(^|_)(length_scales?|error|covariance|slope_.+)$", name):
            if name.endswith("length_scale") and f"{name}s" in attrs:
                continue
            parts = value if isinstance(value, list) else [value]
            text = " and ".join(f"{p:.4g}" if isinstance(p, float) else str(p) for p in parts)
            click.echo(f"{name}: {text}")


def _summarise(stored: Any, suffix: str, quiet: bool) -> None:
    """Report on the observations from OUT itself, so that nothing is computed again."""
    from plfe_pipeline.io.read.datasets import open_dataset
    from plfe_pipeline.io.read.point_tables import read_table
    from plfe_pipeline.operators.assimilation import statistics

    if suffix != ".csv" or not isinstance(stored, str):
        dataset = open_dataset(stored) if isinstance(stored, str) else stored
        stored = {name: dataset[name].to_numpy() for name in _REPORTED if name in dataset.variables}
    table = read_table(stored, expect=_REPORTED)
    columns = {
        name: table.values(name) if name in ("status", "obs_variable") else table.numbers(name)
        for name in _REPORTED
        if name in table.names
    }
    statistics.warn_of_unused(columns["status"], columns["obs_value"])
    if "used" in columns["status"] and not quiet:
        click.echo(f"Observations: {statistics.count_statuses(columns['status'])}")
        click.echo(statistics.summarise(columns).to_string(float_format="{:.4g}".format))
