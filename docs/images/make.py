"""Draw the README's two pictures from generated data: python docs/images/make.py"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from PIL import Image

import plfe
from plfe.display.figures import shade
from plfe_pipeline.cli.commands.demo_report import compare

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "tests"))
from support import browser  # noqa: E402

REFINE = 8
SHOWN = {
    "bilinear": "Bilinear",
    "cubic spline, Laplace fill": "Fill + cubic spline",
    "plfe": "plfe",
}


def why(path):
    """A coarse field with a coast, and the true error of three ways to refine it."""
    source = plfe.demo_ocean().ssh
    comparison = compare(source, plfe.regrid(source, refine=REFINE), REFINE)
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    first, *others = figure.subplots(1, 4)
    west, south, east, north = comparison.bounds
    half = float(source.lon[1] - source.lon[0]) / 2
    cells = (west - half, south - half, east + half, north + half)
    height = shade(first, source.values, cells, None)
    first.set_title("A coarse field with a coast")
    figure.colorbar(height, ax=first, location="bottom", label="sea-surface height [m]", aspect=22)
    for ax, (method, name) in zip(others, SHOWN.items(), strict=True):
        error = comparison.errors[method]
        style = {"cmap": "magma", "norm": LogNorm(1e-6, 1e-1), "interpolation": "antialiased"}
        image = shade(ax, error.clip(min=1e-6), comparison.bounds, None, **style)
        ax.set_title(f"{name}: {1000 * np.sqrt(np.nanmean(error**2)):.2g} mm RMS")
    label = f"true error [m], refined {REFINE} times"
    figure.colorbar(image, ax=others, location="bottom", label=label, aspect=44, shrink=0.66)
    for ax in (first, *others):
        ax.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[])
    figure.savefig(path, dpi=125, bbox_inches="tight")


def screenshot(path):
    """The Field view, zoomed in on some islands, with a point picked."""
    with browser.dashboard() as (url, _), browser.chromium() as chromium:
        page = browser.Page(chromium, url)
        page.image("field-0")
        page.control("Right-hand map", "select").select_option("Gradient")
        page.zoom("field-0", -34, 21)
        page.image("field-1", lambda image: np.ptp(image.x) < 20 and np.nanmin(image.values) >= 0)
        page.tab.mouse.click(*page.point_at("field-0", -35.2, 23.2))
        page.tab.wait_for_function("columns('series') != null")
        page.tab.get_by_text("the demo ocean").click()
        page.settle()
        page.tab.screenshot(path=path)


if __name__ == "__main__":
    for draw, name in (why, "why.png"), (screenshot, "dashboard.png"):
        draw(HERE / name)
        Image.open(HERE / name).convert("RGB").save(HERE / name, optimize=True)
