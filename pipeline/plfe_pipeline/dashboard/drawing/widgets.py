"""The pieces that every view is made of."""

import tempfile
from collections.abc import Callable, Hashable, Mapping
from html import escape
from keyword import iskeyword
from pathlib import Path
from typing import Any, TypeVar

import panel as pn

from plfe.display.colours import INK
from plfe.errors import InputError
from plfe_pipeline.dashboard.drawing.panel_internals import TextOnlyPane

T = TypeVar("T")

ACCENT = "#0b6e99"
IMPORTS = "import numpy as np, xarray as xr, plfe"
CONTROL: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (4, 10)}

_STYLE = f"""
:host {{ color: {INK}; font-size: 13px; }}
.title {{ font-weight: 600; white-space: nowrap; overflow: hidden; text-overflow: ellipsis; }}
.legend, .hint {{ font-size: 12px; color: #5b626d; }}
.problem {{ background: #fdecea; border-left: 3px solid #b3261e; padding: 6px 8px; }}
.caution {{ background: #fff6e0; border-left: 3px solid #b97900; padding: 6px 8px; }}
.problem, .caution {{ overflow-wrap: anywhere; }}
.keyed {{ display: flex; gap: 18px; white-space: nowrap; }}
.keyed > div {{ flex: 1; margin-top: 2px; }}
.ticks {{ position: relative; height: 18px; }}
.ticks span {{ position: absolute; transform: translateX(-50%); white-space: nowrap; }}
progress {{ display: block; width: 100%; accent-color: {ACCENT}; }}
pre {{ background: #f3f5f7; padding: 8px 10px; margin: 4px 0 0; font-size: 12px;
       white-space: pre-wrap; overflow-wrap: anywhere; user-select: all; }}
pre div {{ padding-left: 4ch; text-indent: -4ch; }}
"""


def html(markup: str = "", **layout: Any) -> pn.pane.HTML:
    """A pane for HTML in which all that comes from the user has been escaped."""
    layout = CONTROL | layout
    return TextOnlyPane(markup, stylesheets=[_STYLE], disable_math=True, **layout)


def hint(text: str) -> pn.pane.HTML:
    """A line of advice."""
    return html(f'<div class="hint">{escape(text)}</div>')


def box(kind: str, text: str) -> str:
    """HTML for a problem, a caution or a hint."""
    return f'<div class="{kind}" role="status">{escape(text)}</div>'


def progress(share: float | None) -> str:
    """HTML for a progress bar, which sweeps to and fro if the share done is not known."""
    return "<progress></progress>" if share is None else f'<progress value="{share}"></progress>'


def sidebar(*controls: Any) -> pn.Column:
    """A view's controls."""
    return pn.Column(*controls, width=240, margin=(6, 4, 0, 0))


def caption(text: str) -> pn.pane.HTML:
    """The label of a control that has none of its own."""
    return html(escape(text), margin=(6, 10, 0, 10))


def uploader(label: str, accept: str) -> tuple[pn.widgets.FileInput, pn.Column]:
    """A file picker, and the same under its label."""
    picker = pn.widgets.FileInput(accept=accept, **CONTROL)
    return picker, pn.Column(caption(label), picker, sizing_mode="stretch_width")


def read_upload(name: str, contents: bytes, read: Callable[[str], T]) -> T:
    """Give an upload to a reader of files, whose messages then name it as the user does."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        path.write_bytes(contents)
        try:
            return read(str(path))
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error


class CodeBox:
    """The Python that reproduces a view."""

    def __init__(self, title: str = "In Python") -> None:
        self.text, self._title = "", title
        self.panel = html(margin=(4, 12))

    def show(self, *lines: str) -> None:
        """Replace the text."""
        self.text = "\n".join(line for line in lines if line)
        rows = "".join(f"<div>{escape(line)}</div>" for line in self.text.splitlines())
        self.panel.object = f'<div class="title">{self._title}</div><pre>{rows}</pre>' * bool(rows)


def keywords(options: Mapping[str, Any]) -> str:
    """Python for more arguments of a call. One that is an object goes by its option's name."""
    return "".join(
        f", {name}={repr(value) if isinstance(value, str | int | float | None) else name}"
        for name, value in options.items()
    )


def isel(position: Mapping[Hashable, Any]) -> str:
    """Python that takes `position` out of an array."""
    if all(isinstance(dim, str) and dim.isidentifier() and not iskeyword(dim) for dim in position):
        arguments = ", ".join(f"{dim}={index}" for dim, index in position.items())
    else:
        arguments = str(dict(position))
    return f".isel({arguments.replace(', None)', ')')})" if position else ""


def style_figure(figure: Any, name: str) -> None:
    """Name a Bokeh figure, and give it the dashboard's plain look."""
    figure.name = name
    figure.toolbar.logo = None
    for axis in figure.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px")
        axis.update(axis_label_standoff=2, minor_tick_line_color=None, axis_line_color="#9aa0a8")
        axis.update(major_tick_in=0, major_tick_line_color="#9aa0a8")
    figure.min_border_left = 58
