"""A slider and a play button for each dimension of a variable other than the horizontal ones."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from html import escape
from typing import Any

import panel as pn
import xarray as xr

from plfe_pipeline.dashboard.data.captions import step_text, steps_of
from plfe_pipeline.dashboard.data.shown_dataset import Position
from plfe_pipeline.dashboard.drawing import widgets

_PAUSE = 120  # milliseconds between a frame's arrival and the request for the next


class SliceControls:
    """In play the browser asks for each frame, so a slow link neither skips nor queues any."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.sliders: dict[Hashable, Any] = {}
        self.playing: Hashable | None = None
        self._buttons: dict[Hashable, Any] = {}
        self._sent, self._arrived = (pn.widgets.IntInput(visible=False) for _ in range(2))
        self._sent.jscallback(
            {"arrived": self._arrived},
            value=f"const n = cb_obj.value; setTimeout(() => arrived.value = n, {_PAUSE})",
        )
        self._arrived.param.watch(self._advance, "value")
        self._rows = pn.Column(sizing_mode="stretch_width")
        self.panel = pn.Column(self._rows, self._sent, self._arrived, sizing_mode="stretch_width")

    @property
    def position(self) -> Position:
        """The index along each dimension."""
        return tuple((dim, slider.value) for dim, slider in self.sliders.items())

    def follow(self, variable: xr.DataArray, dims: Sequence[Hashable]) -> None:
        """Make the controls for a variable, keeping the place along the dimensions it shares."""
        before, rows = dict(self.position), []
        self.sliders, self._buttons, self.playing = {}, {}, None
        for dim in dims:
            steps, index = steps_of(variable, dim), before.get(dim, 0)
            slider = self.sliders[dim] = pn.widgets.IntSlider(
                end=max(1, steps.size - 1),
                value=index,
                show_value=False,
                width=140,
                margin=(4, 8, 4, 12),
            )
            button = self._buttons[dim] = pn.widgets.Button(
                label="Play", width=62, margin=(0, 10, 0, 2)
            )
            caption = widgets.html(_caption(steps, index), margin=(6, 10, 0, 10))
            slider.param.watch(partial(self._slide, steps, caption), "value")
            button.on_click(partial(self._press, dim))
            rows += [
                caption,
                pn.Row(slider, button, sizing_mode="stretch_width", visible=steps.size > 1),
            ]
        self._rows[:] = rows

    def drawn(self) -> None:
        """Note that a frame is on its way to the browser."""
        if self.playing is not None:
            self._sent.value = (self._sent.value or 0) + 1

    def stop(self) -> None:
        if self.playing is not None:
            self._buttons[self.playing].label, self.playing = "Play", None

    def _press(self, dim: Hashable, _: Any) -> None:
        was_playing = self.playing == dim
        self.stop()
        if not was_playing:
            self._buttons[dim].label, self.playing = "Pause", dim
            self._step()

    def _advance(self, event: Any) -> None:
        if self.playing is not None and event.new == self._sent.value:
            self._step()

    def _step(self) -> None:
        slider = self.sliders[self.playing]
        slider.value = (slider.value + 1) % (slider.end + 1)

    def _slide(self, steps: xr.DataArray, caption: pn.pane.HTML, event: Any) -> None:
        caption.object = _caption(steps, event.new)
        self._on_change()


def _caption(steps: xr.DataArray, index: int) -> str:
    return f"{escape(str(steps.name))}: <b>{escape(step_text(steps, index))}</b>"
