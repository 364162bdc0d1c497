"""Small pieces of HTML in which all text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from plfe.display.colours import INK, KINDS, WATER

_CELL = "padding:1px 14px 1px 0;text-align:left"


def summary(title: str, rows: Mapping[str, object], footer: str = "") -> str:
    """A notebook's card: a title, a row for each fact, and HTML to go below them."""
    return f"<div><strong>{escape(title)}</strong>{table(rows.items())}{footer}</div>"


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A plain table."""
    lines = [_row("th", header)] if header else []
    lines += [_row("td", row) for row in rows]
    return f'<table style="border-collapse:collapse;margin:4px 0">{"".join(lines)}</table>'


def kind_legend(counts: Mapping[str, int]) -> str:
    """A colour swatch and a count for each kind of patch that occurs."""
    return swatches({f"{count:,} {kind}": KINDS[kind] for kind, count in counts.items() if count})


def swatches(colours: Mapping[str, str]) -> str:
    """A legend of labels and their colours."""
    return " ".join(
        '<span style="white-space:nowrap;margin-right:8px">'
        f'<span style="color:{colour};font-size:1.2em">■</span> {escape(text)}</span>'
        for text, colour in colours.items()
    )


def thumbnail(region: Any, size: int = 160) -> str:
    """A small SVG of a Shapely polygon or multipolygon, with no detail finer than a pixel."""
    import shapely

    xmin, ymin, xmax, ymax = region.bounds
    scale = size / max(xmax - xmin, ymax - ymin)
    outline = region.simplify(0.3 / scale, preserve_topology=False)
    path = ""
    for ring in shapely.get_rings(shapely.get_parts(outline)):
        pixels = (np.asarray(ring.coords) - (xmin, ymax)) * (scale, -scale) + 1
        path += "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels) + "Z"
    return (
        f'<svg width="{(xmax - xmin) * scale + 2:.0f}" height="{(ymax - ymin) * scale + 2:.0f}">'
        f'<path d="{path}" fill="{WATER}" fill-rule="evenodd" stroke="{INK}"/></svg>'
    )


def _row(tag: str, cells: Sequence[object]) -> str:
    inner = "".join(f'<{tag} style="{_CELL}">{escape(str(cell))}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"
