"""`plfe.dashboard`."""

from typing import Any

from plfe.extras import require


def dashboard(
    obj: Any = None,
    *,
    x: str | None = None,
    y: str | None = None,
    group: str | None = None,
    mesh: Any = None,
    mask: Any = None,
) -> Any:
    """The dashboard, as a Panel object that a notebook shows. Needs the `dashboard` extra.

    Parameters
    ----------
    obj
        A Dataset or a DataArray; the path or URL of a file, a store or an unfinished run; an
        approximation; or a Domain, which opens the Method view. By default, the demo ocean. A
        result of `plfe.assimilate` or `plfe.grid` opens with its observations and its error.
    x, y
        The names of the horizontal coordinates, where they cannot be found.
    group
        For a path, the group of a NetCDF or Zarr file, or GRIB's kind of level.
    mesh
        The file or the name that describes the mesh, as in `plfe.regrid`.
    mask
        The land mask, as in `plfe.regrid`. By default a known model's own mask is used.

    Returns
    -------
    panel.Column
        The page. A notebook shows it when it is the last thing in a cell.

    Examples
    --------
    >>> import plfe
    >>> page = plfe.dashboard(plfe.demo_ocean(steps=10))
    """
    require_extra()
    import panel as pn

    from plfe_pipeline.dashboard.data.shown_dataset import open_shown
    from plfe_pipeline.dashboard.drawing.job_queue import at_once
    from plfe_pipeline.dashboard.page import build

    shown = open_shown(obj, x=x, y=y, group=group, mesh=mesh, mask=mask)
    # Scripts go into the notebook itself, so that it needs no internet.
    pn.extension(inline=True)
    # A notebook may miss what is sent before it has drawn the page.
    with at_once():
        return build(shown)


def require_extra() -> None:
    """Say what to install if the dashboard's libraries are missing."""
    for module in ("panel", "holoviews"):
        require(module, extra="dashboard", purpose="The dashboard")
