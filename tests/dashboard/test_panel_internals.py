"""What drawing/panel_internals.py assumes of Panel."""

import inspect

import panel as pn
from bokeh.document import Document
from pyviz_comms import Comm

import plfe
from plfe_pipeline.dashboard.drawing.job_queue import at_once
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


def test_in_a_notebook_no_update_names_a_cdn():
    sent = []
    comm = Comm()
    comm._comm = "open"
    comm.send = lambda data=None, **_: sent.append(str(data))
    page, document = plfe.dashboard(), Document()
    document.add_root(page.get_root(document, comm))
    document.hold()
    tabs = page[1]
    with at_once():
        tabs.select(pn.widgets.IntSlider)[0].value = 3
        tabs.active = 3
    assert "2020-01-04" in "".join(sent) and "follows a run" in "".join(sent)
    assert "cdn.holoviz" not in "".join(sent)
