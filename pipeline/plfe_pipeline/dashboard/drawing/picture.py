"""What a map shows: values on pixels, and the colours that stand for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

import numpy as np
from bokeh import palettes

from plfe.arrays import Bools, Floats, Ints
from plfe.display import figures, markup
from plfe.display.colours import KINDS
from plfe.patches.graph import PatchGraph
from plfe_pipeline.dashboard.drawing.viewport import Bounds

# Both are perceptually uniform.
VALUES = palettes.Viridis256
SIZES = palettes.Magma256
CROSS = "#ff2bd1"  # It is in no palette that suits an analysis or its error.


def _colorcet(name: str) -> Sequence[str]:
    import colorcet  # It loads matplotlib, for which the first picture should not wait.

    return getattr(colorcet, name)


PALETTES: dict[str, Callable[[], Sequence[str]]] = {
    "Viridis": lambda: VALUES,
    "Magma": lambda: SIZES,
    "Blue to red": lambda: _colorcet("CET_D1A"),
    "Rainbow": lambda: _colorcet("CET_R2"),
    "Grey": lambda: palettes.Greys256,
    "Cyclic, for directions": lambda: _colorcet("CET_C2"),
}


@dataclass(frozen=True)
class ColourScale:
    """Colours for the values from `low` to `high`."""

    palette: Sequence[str]
    low: float
    high: float
    log: bool = False

    @classmethod
    def spanning(cls, values: Floats, palette: Sequence[str] = VALUES) -> "ColourScale":
        """A linear scale that a few wild values cannot wash out."""
        low, high = _percentiles(values, 0.2, 99.8)
        pad = 0.0 if low < high else max(abs(low) * 1e-3, 1e-3)
        return cls(palette, low - pad, high + pad)

    @classmethod
    def centred(cls, values: Floats) -> "ColourScale":
        """A perceptually uniform diverging scale about zero."""
        reach = _percentiles(np.abs(values), 0, 99.8)[1] or 1.0
        return cls(PALETTES["Blue to red"](), -reach, reach)

    @classmethod
    def decades(cls, values: Floats) -> "ColourScale":
        """A logarithmic scale over whole powers of ten."""
        low, high = np.log10(_percentiles(values[values > 0], 3, 100))
        top = np.ceil(high)
        return cls(SIZES, 10 ** np.clip(np.floor(low), top - 12, top - 1), 10**top, log=True)

    def shades(self, values: Floats) -> Floats:
        """Where each value lies along the palette, from 0 to 1."""
        clipped = np.clip(values, self.low, self.high)
        if self.log:
            return np.log(clipped / self.low) / np.log(self.high / self.low)
        return (clipped - self.low) / (self.high - self.low)

    def colours(self, values: Floats) -> np.ndarray:
        """The colour of each value."""
        places = np.nan_to_num(self.shades(values)) * (len(self.palette) - 1)
        return np.array(self.palette)[places.astype(int)]

    def legend(self) -> str:
        """A colour bar in HTML."""
        stops = ",".join([*self.palette[::16], self.palette[-1]])
        ticks = "".join(
            f'<span style="left:{100 * self.shades(np.array(value)):.1f}%">{text}</span>'
            for value, text in self._ticks()
        )
        bar = f'<div style="height:9px;background:linear-gradient(to right,{stops})"></div>'
        return f'{bar}<div class="ticks">{ticks}</div>'

    def _ticks(self) -> list[tuple[float, str]]:
        if self.log:
            low, high = np.rint(np.log10([self.low, self.high])).astype(int)
            return [(10.0**k, f"1e{k}") for k in range(high, low - 1, -1 - (high - low) // 7)]
        power = 10 ** np.floor(np.log10((self.high - self.low) / 6))
        step = next(k * power for k in (1, 2, 5, 10) if self.high - self.low <= 6.01 * k * power)
        ticks = step * np.arange(np.ceil(self.low / step), np.floor(self.high / step) + 1) + 0.0
        return [(tick, f"{tick:.12g}") for tick in ticks]


@dataclass(frozen=True, eq=False)
class Markers:
    """Points to draw over a map. Those that are `crossed` out take no colour."""

    x: Floats
    y: Floats
    values: Floats
    crossed: Bools
    scale: ColourScale | None = None  # without one they are small and plain
    meaning: str = ""  # of the colours
    details: Mapping[str, Any] = field(default_factory=dict)  # columns to show on hovering

    @classmethod
    def none(cls) -> "Markers":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, bool))

    def legend(self) -> str:
        """A colour bar in HTML, beside what it stands for."""
        if self.scale is None:
            return ""
        key = f'● {escape(self.meaning)} &nbsp; <b style="color:{CROSS}">✕</b> not used'
        return f'<div class="keyed"><span>{key}</span><div>{self.scale.legend()}</div></div>'


@dataclass(frozen=True, eq=False)
class Picture:
    """Values on pixels that cover `bounds`, the first row at the bottom and NaN for land."""

    title: str
    values: Floats
    bounds: Bounds
    palette: Sequence[str]
    shades: Floats
    legend: str  # HTML
    scale: ColourScale | None = None
    markers: Markers = field(default_factory=Markers.none)
    # The name and attributes under which the values are exported, if they are.
    name: str = ""
    attrs: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, title: str, values: Floats, bounds: Bounds, scale: ColourScale) -> "Picture":
        """Values coloured by `scale`."""
        if np.isnan(values).all():
            note = '<div class="caution">All that is in view is land, or has no value.</div>'
            return cls(title, values, bounds, scale.palette, values, note)
        shades = scale.shades(values)
        return cls(title, values, bounds, scale.palette, shades, scale.legend(), scale)

    def recoloured(self, scale: ColourScale) -> "Picture":
        """The same values in other colours."""
        if self.scale is None:
            return self
        shades, legend = scale.shades(self.values), scale.legend()
        return replace(self, palette=scale.palette, shades=shades, legend=legend, scale=scale)

    def exported_as(self, name: Any, attrs: Mapping[Any, Any]) -> "Picture":
        return replace(self, name=str(name), attrs=attrs)

    @classmethod
    def blank(cls, title: str, bounds: Bounds) -> "Picture":
        """Nothing but a title, which says why."""
        return cls(title, np.full((2, 2), np.nan), bounds, ["white"], np.zeros((2, 2)), "")

    @classmethod
    def of_patches(cls, graph: PatchGraph, owner: Ints, bounds: Bounds) -> "Picture":
        """Patches coloured by kind, from each pixel's patch or -1."""
        palette = [*(KINDS[name] for name in graph.kind_names), "white"]
        kind = np.append(graph.kind, np.nan)[owner]
        edges = figures.outlined(owner)
        if edges.mean() < 0.4 * (owner >= 0).mean():  # Else the lines would hide the colours.
            kind[edges] = len(palette) - 1
        numbers = np.where(owner < 0, np.nan, owner)
        legend = markup.kind_legend(graph.counts())
        return cls("Patches", numbers, bounds, palette, (kind + 0.5) / len(palette), legend)


def _percentiles(values: Floats, low: float, high: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 1.0, 1.0
    first, last = np.percentile(finite, [low, high])
    return (first, last) if first < last else (float(finite.min()), float(finite.max()))
