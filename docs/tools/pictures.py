"""Draw the manual's pictures: python docs/tools/pictures.py [NAME ...]

A page that shows `images/NAME.png`, and whose examples save `NAME.png`, is run to get that picture.
The others are drawn here.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from small_png import small_png

import plfe
from plfe.display.figures import shade
from plfe_pipeline.cli.commands.demo_report import compare

DOCS = Path(__file__).parents[1]
sys.path.insert(0, str(DOCS.parent / "tests"))
from support import browser, pages  # noqa: E402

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
        page.zoom("field-0", -35, 22)
        page.image("field-0", lambda image: np.ptp(image.y) < 15)
        page.tab.mouse.click(*page.point_at("field-0", -35.2, 23.2))
        page.tab.wait_for_function("columns('series') != null")
        page.tab.get_by_text("the demo ocean").click()
        page.settle()
        page.tab.screenshot(path=path)


def analysis_screenshot(path):
    """A map from stations, of which a few report nonsense."""
    rng, ssh = np.random.default_rng(0), plfe.demo_ocean().ssh
    obs = pd.DataFrame({"lon": rng.uniform(-52, -20, 400), "lat": rng.uniform(18, 42, 400)})
    obs["ssh [m]"] = plfe.sample(ssh, obs).values + rng.normal(0, 0.02, 400) + 2 * (obs.index < 6)
    out = plfe.grid(obs.dropna(), value="ssh", like=ssh, mask=ssh.notnull(), buddy_check=4)
    with contextlib.chdir(path.parent), browser.chromium() as chromium:
        plfe.write(out, "map.nc")
        with browser.dashboard("map.nc") as (url, _):
            page = browser.Page(chromium, url)
            page.image("field-1")
            page.settle()
            page.tab.screenshot(path=path)


def drawn_by(page):
    """The names of the pictures that a page both saves and shows."""
    text = page.read_text(encoding="utf-8")
    code = "".join(code for _, _, code in pages.examples(text))
    return {name for name in re.findall(r"images/([\w-]+)\.png", text) if f"{name}.png" in code}


def keep(path):
    (DOCS / "images" / path.name).write_bytes(small_png(path))
    print(path.name)


def draw(wanted):
    for name, function in {
        "why": why,
        "dashboard": screenshot,
        "dashboard-analysis": analysis_screenshot,
    }.items():
        if not wanted or name in wanted:
            with tempfile.TemporaryDirectory() as folder:
                function(Path(folder, f"{name}.png"))
                keep(Path(folder, f"{name}.png"))
    for page in sorted(DOCS.rglob("*.md")):
        if names := drawn_by(page) & wanted if wanted else drawn_by(page):
            with tempfile.TemporaryDirectory() as folder:
                subprocess.run([sys.executable, pages.__file__, page], cwd=folder, check=True)
                for name in names:
                    keep(Path(folder, f"{name}.png"))


if __name__ == "__main__":
    draw(set(sys.argv[1:]))
