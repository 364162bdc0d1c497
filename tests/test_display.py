"""Representations and `.plot()`, judged by the pixels that matplotlib draws."""

import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import shapely
from matplotlib import pyplot

import plfe
from plfe import paper
from plfe.display import colours, png

matplotlib.use("Agg")
FRAME = shapely.box(0, 0, 4, 2) - shapely.box(1, 0.5, 2, 1.5)


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[-1 - row, column, :3].tolist()


def is_coloured(ax, x, y, colour):
    return colour_at(ax, x, y) == png.rgb(colour).tolist()


def text_of(obj):
    return " ".join(ElementTree.fromstring(obj._repr_html_()).itertext())


def test_a_domain_shows_its_holes():
    domain = plfe.Domain.from_polygon(FRAME, crs="<b>local")
    ax = domain.plot()
    assert is_coloured(ax, 3, 1, colours.WATER) and is_coloured(ax, 1.5, 1, colours.LAND)
    assert "0, 0, 4, 2" in text_of(domain) and "<b>local" in text_of(domain)
    assert ElementTree.fromstring(domain._repr_html_()).find("svg/path").get("d").count("M") == 2


def test_a_graph_is_coloured_by_kind():
    graph = plfe.partition(plfe.Domain.from_curve(paper.smooth_curve), cells=8)
    ax = graph.plot()
    for kind in np.unique(graph.kind):
        largest = max(graph.outlines()[graph.kind == kind], key=shapely.area)
        inside = largest.representative_point()
        assert is_coloured(ax, inside.x, inside.y, colours.KINDS[graph.kind_names[kind]])
    counts = [f"{count} {kind}" for kind, count in graph.counts().items() if count]
    assert [label.get_text() for label in ax.get_legend().get_texts()] == counts
    assert all(count in text_of(graph) for count in counts)


def test_a_fields_graph_has_no_patches_inland_and_may_be_empty():
    ssh = plfe.demo_ocean().ssh
    ax = plfe.partition(ssh).plot()
    assert is_coloured(ax, -47, 41, colours.LAND) and is_coloured(ax, -44.3, 22, "#e69f00")
    assert plfe.partition(ssh * np.nan).plot().get_legend() is None


@pytest.mark.parametrize("phase", [1, 1j])
def test_an_approximation_shows_its_values(phase):
    u = plfe.approximate(lambda x, y: phase * (x + y), plfe.Domain.from_polygon(FRAME), cells=4)
    ax = u.plot(cmap="gray", vmin=0, vmax=6)
    assert colour_at(ax, 3, 1.5)[0] == pytest.approx(255 * 4.5 / 6, abs=3)
    assert is_coloured(ax, 1.5, 1, colours.LAND)
    assert f"{u.error_estimate:.1e}" in text_of(u)


def test_without_matplotlib_plot_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(plfe.InputError, match=r"plfe\[plot\]"):
        plfe.Domain.box(0, 0, 1, 1).plot()
