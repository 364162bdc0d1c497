"""The dashboard's page: four views, each made when it is first opened."""

from html import escape
from typing import Any

import panel as pn

from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.views.field_view import FieldView

_VIEWS = ("Field", "Method", "Assimilation", "Run")
_TAB_STYLE = f"""
.bk-tab {{ font-size: 14px; padding: 6px 18px; }}
.bk-tab.bk-active {{ color: {widgets.ACCENT}; }}
"""
_BESIDE_THE_TABS = {
    "position": "absolute",
    "top": "6px",
    "left": "420px",
    "right": "10px",
    "text-align": "right",
    "white-space": "nowrap",
    "overflow": "hidden",
    "z-index": "1",
}


def build(shown: ShownDataset) -> pn.Column:
    """One page onto `shown`."""
    field = FieldView(shown)
    views: dict[int, Any] = {}
    pages = [pn.Column(name=name, sizing_mode="stretch_width") for name in _VIEWS]
    tabs = pn.Tabs(*pages, sizing_mode="stretch_width", stylesheets=[_TAB_STYLE])

    def visit(number: int) -> None:
        if number not in views:
            views[number] = _view(_VIEWS[number], field)
            pages[number].append(views[number].panel)
        field.slices.stop()
        views[number].open()

    tabs.active = _VIEWS.index(shown.first_view)
    visit(tabs.active)
    tabs.param.watch(lambda event: visit(event.new), "active")
    heading = widgets.html(
        f'<span style="font-size:20px;font-weight:700;color:{widgets.ACCENT}">plfe</span>'
        f'<span class="hint" style="margin-left:12px">{escape(shown.label)}</span>',
        margin=0,
        sizing_mode=None,
        styles=_BESIDE_THE_TABS,
    )
    return pn.Column(heading, tabs, sizing_mode="stretch_width", margin=(4, 8, 0, 8))


def _view(name: str, field: FieldView) -> Any:
    """Make a view. The imports are late, so that the first picture does not wait for them."""
    if name == "Method":
        from plfe_pipeline.dashboard.views.method_view import MethodView

        return MethodView(field.shown.domain)
    if name == "Assimilation":
        from plfe_pipeline.dashboard.views.assimilation_view import AssimilationView

        return AssimilationView(field)
    if name == "Run":
        from plfe_pipeline.dashboard.views.run_view import RunView

        return RunView(field.shown.path)
    return field
