"""The flags that the commands on gridded fields share, and the files that they name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click

from plfe import InputError
from plfe_pipeline.cli.flags.grouping import grouped, with_options

_OPTIONS = {
    "names": click.option(
        "--var",
        "names",
        multiple=True,
        metavar="NAME",
        help="A variable to use; repeat it for more. By default, all.",
    ),
    "group": click.option(
        "--group", metavar="NAME", help="A group of NetCDF or Zarr, or GRIB's kind of level."
    ),
    "sel": click.option(
        "--sel",
        multiple=True,
        metavar="DIM=VALUE",
        help="Use only this value of a coordinate, or the range FROM..TO. It may be repeated.",
    ),
    "isel": click.option(
        "--isel", multiple=True, metavar="DIM=INDEX", help="The same by position, counted from 0."
    ),
    "x": click.option(
        "--x", metavar="NAME", help="The x or longitude coordinate, if it is not found."
    ),
    "y": click.option(
        "--y", metavar="NAME", help="The y or latitude coordinate, if it is not found."
    ),
    "mesh": click.option(
        "--mesh",
        metavar="FILE|NAME",
        help="The file that describes the mesh of IN, or healpix-nested or healpix-ring.",
    ),
    "mask": click.option(
        "--mask",
        metavar="[FILE:]NAME",
        help="A variable, of IN or of FILE, that is 0 or NaN on the source's land; a model's mask "
        "FILE alone; or none, to ignore the model's own mask.",
    ),
    "domain": click.option(
        "--domain", metavar="FILE", help="Use only what is inside this file's polygons."
    ),
    "prior": click.option(
        "--prior",
        default="auto",
        metavar="PRIOR",
        help="The fit's spectrum: auto (the default), paper, or matern:NU,KAPPA.",
    ),
}


@dataclass(frozen=True)
class FieldFlags:
    """Which fields of a file to use, and how."""

    names: tuple[str, ...]
    group: str | None
    sel: tuple[str, ...]
    isel: tuple[str, ...]
    x: str | None
    y: str | None
    mesh: str | None
    mask: str | None
    domain: str | None = None
    prior: str = "auto"

    def as_words(self) -> list[str]:
        """The flags that chose the fields, for another command line."""
        given = {"--var": self.names, "--sel": self.sel, "--isel": self.isel}
        single = {"--group": self.group, "--x": self.x, "--y": self.y, "--mask": self.mask}
        single["--mesh"] = self.mesh
        given |= {flag: (value,) for flag, value in single.items() if value}
        return [
            word for flag, values in given.items() for value in values for word in (flag, value)
        ]

    @property
    def files(self) -> list[str | None]:
        """The files that these flags read."""
        is_name = self.mesh in ("healpix-nested", "healpix-ring")
        return [mask_file(self.mask), self.domain, None if is_name else self.mesh]

    def open_part(self, path: str) -> tuple[Any, Callable[[Any], Any]]:
        """The chosen group and part of a file, and a function that cuts another file likewise."""
        from plfe_pipeline.io.read.datasets import open_fields
        from plfe_pipeline.io.read.selection import select_part

        return select_part(open_fields(path, self.group, self.names), self.sel, self.isel)

    def open(self, path: str) -> tuple[Any, dict[str, Any]]:
        """The chosen variables of a file, and the options x, y, mesh, mask, domain and prior."""
        import plfe
        from plfe_pipeline.io.read.variables import select_variables
        from plfe_pipeline.options import opened_mesh

        prior = _prior(self.prior)
        dataset, same_part = self.open_part(path)
        options = {
            "x": self.x,
            "y": self.y,
            "mask": open_mask("--mask", self.mask, dataset, same_part),
            "domain": plfe.Domain.from_file(self.domain) if self.domain else None,
            "prior": prior,
            **({"mesh": opened_mesh(self.mesh)} if self.mesh else {}),
        }
        return select_variables(_with_axes(dataset, (self.x, self.y)), self.names), options


def field_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a click command the shared flags, which it receives as one argument, `flags`."""
    return grouped(command, list(_OPTIONS.values()), "flags", FieldFlags)


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The same without the flags that are about the fit, for a command that only reads."""
    options = [option for name, option in _OPTIONS.items() if name not in ("domain", "prior")]
    return grouped(command, options, "flags", FieldFlags)


def some_field_options(*names: str) -> Callable[[Any], Any]:
    """Give a click command the named flags, each as an argument of its own."""
    return lambda command: with_options(command, [_OPTIONS[name] for name in names])


def mask_file(text: str | None) -> str | None:
    """The FILE of a [FILE:]NAME, or of a FILE alone."""
    if text is None:
        return None
    path, _, name = text.rpartition(":")
    return text if any(sign in name for sign in "./\\") else path or None


def open_mask(
    flag: str, text: str | None, default: Any, cut: Callable[[Any], Any] | None = None
) -> Any:
    """The variable that [FILE:]NAME names. `--mask` takes a whole FILE too, or none."""
    import plfe

    if text is None:
        return None
    if (flag, text) == ("--mask", "none") and text not in default.variables:
        return False
    path = None if default is not None and text in default.variables else mask_file(text)
    dataset = plfe.open_dataset(path) if path else default
    dataset = cut(dataset) if path and cut else dataset
    if dataset is None:
        raise InputError(f"{flag} {text} names no file. Write it as FILE:NAME.")
    known = [str(name) for name, array in dataset.data_vars.items() if array.ndim > 1]
    if flag == "--mask" and path == text and len(known) > 1:
        return dataset
    name = known[0] if path == text and len(known) == 1 else text.removeprefix(f"{path}:")
    if name not in dataset.variables:
        raise InputError(
            f"{flag} {text} names none of {', '.join(known)}. Write it as [FILE:]NAME."
        )
    return dataset[name]


def numbers(flag: str, text: str, form: str, counts: Sequence[int]) -> list[Any]:
    """Numbers with commas between them. One that is left out is None."""
    try:
        words = [word.strip().lower() for word in text.split(",")]
        values = [None if word in ("", "none") else float(word) for word in words]
    except ValueError:
        values = []
    if len(values) not in counts:
        raise InputError(f"{flag} takes {form}, not {text!r}.")
    return values


def _prior(text: str) -> Any:
    import plfe

    if text in ("auto", "paper"):
        return text
    form = "auto, paper or matern:NU,KAPPA"
    return plfe.Matern(*numbers("--prior", text.lower().removeprefix("matern:"), form, (2,)))


def _with_axes(dataset: Any, named: Sequence[str | None]) -> Any:
    """Make coordinates of positions that are stored as variables, so that --var keeps them."""
    from plfe_pipeline.cf.names import is_true_degrees

    return dataset.set_coords(
        [
            name
            for name, array in dataset.data_vars.items()
            if name in named or (array.ndim in (1, 2) and is_true_degrees(name, array.attrs))
        ]
    )
