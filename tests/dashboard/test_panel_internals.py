"""What drawing/panel_internals.py assumes of Panel."""

import inspect

import panel as pn
from bokeh.document import Document

from plfe_pipeline.dashboard.drawing.panel_internals import TextOnlyPane

CHANGED = "Panel has changed under dashboard/drawing/panel_internals.py."


def test_the_overridden_method_is_still_there():
    method = getattr(pn.pane.HTML, "_update", None)
    assert method and list(inspect.signature(method).parameters) == ["self", "ref", "model"], (
        CHANGED
    )


def test_an_update_changes_the_text_alone():
    pane = TextOnlyPane("old", stylesheets=["b {color: red}"])
    model = pane.get_root(Document())
    model.stylesheets = []
    pane.object = "new"
    assert (model.text, model.stylesheets) == ("new", []), CHANGED
