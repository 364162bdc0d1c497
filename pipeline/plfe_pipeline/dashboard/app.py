"""The dashboard's page: four views, each made when it is first opened."""

from html import escape
from typing import Any

import panel as pn

from plfe_pipeline.dashboard import parts
from plfe_pipeline.dashboard.field_view import FieldView
from plfe_pipeline.dashboard.subject import Subject

_VIEWS = ("Field", "Method", "Assimilation", "Run")
_TAB_STYLE = f"""
.bk-tab {{ font-size: 14px; padding: 6px 18px; }}
.bk-tab.bk-active {{ color: {parts.ACCENT}; }}
"""


def build(subject: Subject) -> pn.Column:
    """One page onto `subject`."""
    field = FieldView(subject)
    views: dict[int, Any] = {}
    pages = [pn.Column(name=name, sizing_mode="stretch_width") for name in _VIEWS]
    tabs = pn.Tabs(*pages, sizing_mode="stretch_width", stylesheets=[_TAB_STYLE])

    def visit(number: int) -> None:
        if number not in views:
            views[number] = _view(_VIEWS[number], field)
            pages[number].append(views[number].panel)
        views[number].open()

    tabs.active = _VIEWS.index(subject.first_view)
    visit(tabs.active)
    tabs.param.watch(lambda event: visit(event.new), "active")
    heading = parts.html(
        f'<span style="font-size:20px;font-weight:700;color:{parts.ACCENT}">plfe</span>'
        f'<span class="hint" style="margin-left:12px">{escape(subject.label)}</span>',
        margin=(6, 10, 2, 10),
    )
    return pn.Column(heading, tabs, sizing_mode="stretch_width", margin=(0, 8))


def _view(name: str, field: FieldView) -> Any:
    """Make a view. The imports are late, so that the first picture does not wait for Numba."""
    if name == "Method":
        from plfe_pipeline.dashboard.method_view import MethodView

        return MethodView(field.subject.domain)
    if name == "Assimilation":
        from plfe_pipeline.dashboard.assimilation_view import AssimilationView

        return AssimilationView(field)
    if name == "Run":
        from plfe_pipeline.dashboard.run_view import RunView

        return RunView(field.subject.path)
    return field
