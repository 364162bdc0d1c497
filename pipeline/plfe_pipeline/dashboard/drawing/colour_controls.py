"""The controls that choose a map's colours, and can hold their range."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import panel as pn

from plfe_pipeline.dashboard.drawing import widgets
from plfe_pipeline.dashboard.drawing.picture import PALETTES, ColourScale


class ColourControls:
    """Until the range is fixed, its two boxes show the range that is in use."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change, self._filling = on_change, False
        self._range: tuple[float, float] | None = None
        look = widgets.CONTROL
        self.palette = pn.widgets.Select(label="Colours", options=list(PALETTES), **look)
        self.low, self.high = (
            pn.widgets.TextInput(label=label, **look | {"margin": (0, 2)})
            for label in ("From", "To")
        )
        self.fixed = pn.widgets.Checkbox(label="Fix the range", **look)
        self._problem = widgets.html(margin=(0, 10))
        for widget in (self.palette, self.fixed):
            widget.param.watch(self._change, "value")
        for box in (self.low, self.high):
            box.param.watch(self._type, "value")
        ends = pn.Row(self.low, self.high, sizing_mode="stretch_width", margin=(0, 8))
        parts = self.palette, ends, self.fixed, self._problem
        self.panel = pn.Column(*parts, sizing_mode="stretch_width")

    def scale(self, spanning: ColourScale, hold: bool = False) -> ColourScale:
        """The colours for values that suggest `spanning`. `hold` keeps the last range."""
        if self._range is None or not (hold or self.fixed.value):
            self._range = spanning.low, spanning.high
            self._fill_boxes(*self._range)
        palette = PALETTES[self.palette.value]()
        return replace(spanning, palette=palette, low=self._range[0], high=self._range[1])

    def release(self) -> None:
        """Forget the range, which suited another variable."""
        self._filling, self._range = True, None
        self.fixed.value, self._filling = False, False

    def _fill_boxes(self, low: float, high: float) -> None:
        digits = 4 + max(0, math.floor(math.log10(max(abs(low), abs(high)) / (high - low))))
        self._filling = True
        self.low.value, self.high.value = f"{low:.{digits}g}", f"{high:.{digits}g}"
        self._filling, self._problem.object = False, ""

    def _change(self, _: Any) -> None:
        if not self._filling:
            self._on_change()

    def _type(self, _: Any) -> None:
        if self._filling:
            return
        try:
            low, high = (float(str(box.value).replace("−", "-")) for box in (self.low, self.high))
        except ValueError:
            low = high = math.nan
        # The range is fixed even so, or the next picture would overwrite what has been typed.
        self._filling = True
        self.fixed.value, self._filling = True, False
        if not 1e-12 * max(abs(low), abs(high), 1e-280) < high - low < math.inf:
            self._problem.object = '<div class="problem">Give two numbers, the lower first.</div>'
            return
        self._range, self._problem.object = (low, high), ""
        self._on_change()
