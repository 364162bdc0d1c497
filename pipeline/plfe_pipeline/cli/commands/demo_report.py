"""What `plfe demo` shows: the true errors of plfe and its peers, and a picture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import plfe
from plfe import baselines
from plfe.arrays import Bools, Floats, Ints
from plfe.display import colours, figures, png
from plfe.patches.graph import PatchGraph

_PEERS = {
    "bilinear": baselines.bilinear,
    "cubic spline, nearest fill": baselines.nearest_cubic,
    "cubic spline, Laplace fill": baselines.laplace_cubic,
}
_ERROR_RANGE = (1e-8, 1e-2)


@dataclass(frozen=True)
class Comparison:
    """A refined demo ocean beside the truth."""

    fine: xr.DataArray
    graph: PatchGraph
    errors: dict[str, Floats]  # absolute, by method; NaN on land
    coast: Bools

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        lon, lat = self.fine.lon.values, self.fine.lat.values
        return lon[0], lat[0], lon[-1], lat[-1]


def compare(source: xr.DataArray, fine: xr.DataArray, refine: int) -> Comparison:
    """Measure `fine`, which is `source` refined by plfe, and the peers at the same points."""
    truth = plfe.demo_ocean((len(source.lat), len(source.lon)), truth_at=fine).ssh.values
    ty, tx = (np.arange(size) / refine for size in fine.shape)
    wet = np.isfinite(fine.values)
    results = {name: peer(source.values, ty, tx) for name, peer in _PEERS.items()}
    results["plfe"] = fine.values
    errors = {name: np.where(wet, abs(values - truth), np.nan) for name, values in results.items()}
    return Comparison(fine, plfe.partition(source), errors, baselines.near_land(wet, 2 * refine))


def error_table(comparison: Comparison) -> str:
    """The RMS and largest error of each method."""
    lines = [
        f"{'True error in metres':<28}{'open water':>19}{'within 2 cells of land':>26}",
        f"{'':<28}{'RMS':>9}{'max':>10}{'RMS':>16}{'max':>10}",
    ]
    for name, error in comparison.errors.items():
        sea, coast = (
            f"{np.sqrt(np.nanmean(part**2)):9.1e}{np.nanmax(part):10.1e}"
            for part in (error[~comparison.coast], error[comparison.coast])
        )
        lines.append(f"{name:<28}{sea}{coast:>26}")
    return "\n".join(lines)


def save_picture(comparison: Comparison, path: Path, title: str) -> bool:
    """Draw the field, the patches and the error. Says whether matplotlib could label them."""
    try:
        from matplotlib.colors import ListedColormap, LogNorm
        from matplotlib.figure import Figure
    except ImportError:
        path.write_bytes(png.encode(_plain_picture(comparison), title))
        return False

    figure = Figure(figsize=(15, 3.5), layout="constrained")
    field, patches, error = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
    figures.shade(field, comparison.fine.values, comparison.bounds, "sea-surface height [m]")
    comparison.graph.plot(ax=patches)
    land = np.where(comparison.fine.isnull(), 1.0, np.nan)
    over = {"cmap": ListedColormap([colours.LAND]), "zorder": 2}
    figures.shade(patches, land, comparison.bounds, None, **over)
    shown = {"cmap": "magma", "norm": LogNorm(*_ERROR_RANGE)}
    figures.shade(error, _clipped_error(comparison), comparison.bounds, "error [m]", **shown)
    west, south, east, north = comparison.bounds
    for ax, name in zip((field, patches, error), ("Field", "Patches", "True error"), strict=True):
        ax.set(title=name, xlim=(west, east), ylim=(south, north))
        ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
    figure.savefig(path, dpi=110, metadata={"Title": title})
    return True


def _clipped_error(comparison: Comparison) -> Floats:
    return np.clip(comparison.errors["plfe"], *_ERROR_RANGE)


def _plain_picture(comparison: Comparison) -> Ints:
    values = comparison.fine.values
    panels = [
        png.colourise(values, png.VIRIDIS, np.nanmin(values), np.nanmax(values)),
        _painted_patches(comparison),
        png.colourise(np.log10(_clipped_error(comparison)), png.MAGMA, *np.log10(_ERROR_RANGE)),
    ]
    margin = ((8, 8), (8, 8), (0, 0))
    return np.hstack([np.pad(panel[::-1], margin, constant_values=255) for panel in panels])


def _painted_patches(comparison: Comparison) -> Ints:
    fine, graph = comparison.fine, comparison.graph
    owner = graph.paint(fine.lon.values, fine.lat.values)
    kinds = np.array([png.rgb(colours.KINDS[name]) for name in graph.kind_names])
    image = kinds[graph.kind[owner]]
    image[figures.outlined(owner)] = 255
    image[np.isnan(fine.values)] = png.rgb(colours.LAND)
    return image
