"""The step of a target grid, as users write it: 0.1, "0.25deg", "15arcmin" or ("25km", "50km")."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame, metres_per_unit
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.names import units_of
from plfe_pipeline.options import checked_steps

Steps = float | str | tuple[float, float] | tuple[str, str]
Measure = Literal["deg", "m", ""]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_STEP = re.compile(rf"\s*({_NUMBER})(?:\s*/\s*({_NUMBER}))?\s*(\D*?)\s*")
_ANGLES = {
    r"°|º|d|deg|degrees?": 1,
    r"'|′|arc[-_ ]?min(ute)?s?|min": 60,
    r"\"|″|''|arc[-_ ]?sec(ond)?s?|sec": 3600,
}
_RADIANS = ("rad", "radian", "radians")


@dataclass(frozen=True)
class Resolution:
    """(dx, dy) in degrees, in metres, or with no `measure` in the units of the target's axes."""

    steps: tuple[float, float]
    measure: Measure = ""

    @classmethod
    def of(cls, given: Any) -> "Resolution":
        parts = re.split(r"[,x×]", given.lower()) if isinstance(given, str) else given
        if not (isinstance(parts, tuple | list) and any(isinstance(part, str) for part in parts)):
            return cls(checked_steps(given))
        matches = [match for part in parts if (match := _STEP.fullmatch(str(part).lower()))]
        units = [match[3] for match in matches]
        if isinstance(given, str) and units and not units[0]:
            units[0] = units[-1]  # As in 0.5x0.25deg.
        steps = [_step(match, unit) for match, unit in zip(matches, units, strict=True)]
        if (
            not 0 < len(steps) == len(parts) <= 2
            or not all(0 < size < math.inf for size, _ in steps)
            or steps[0][1] != steps[-1][1]
        ):
            raise InputError(
                "resolution (--resolution) must be a positive number, a step with a unit such as "
                "'0.25deg', '15arcmin' or '25km', "
                f"or a pair (dx, dy) of one kind, not {given!r}."
            )
        return cls((steps[0][0], steps[-1][0]), steps[0][1])

    @property
    def recorded(self) -> tuple[Any, Any]:
        """As the result's `plfe_parameters` give it."""
        dx, dy = self.steps
        return (f"{dx!r}{self.measure}", f"{dy!r}{self.measure}") if self.measure else self.steps

    def in_units_of(self, frame: Frame) -> tuple[float, float]:
        """The steps along the axes of `frame`."""
        if self.measure == "deg" and not frame.spherical:
            raise InputError(
                "resolution is in degrees, but crs is a projection. Give a length, such as '25km'."
            )
        if self.measure != "m":
            return self.steps
        if frame.spherical:
            raise InputError(
                "resolution is a length, but the grid is in degrees. Name a projection with crs= "
                f"(--crs), or give an angle, such as '{self.steps[1] / 111_195:.2g}deg'."
            )
        if not (metres := metres_per_unit(frame)):
            raise InputError(
                "resolution is a length, but the axes do not say what length their unit is. Give "
                "them a units attribute, or give a bare number in their own unit."
            )
        return self.steps[0] / metres, self.steps[1] / metres

    def warn_if_meant_as_degrees(self, layout: Layout) -> None:
        """A bare 0.25 on axes in kilometres asks for a huge result, and in radians for one node."""
        frame, step, units = layout.frame, max(self.steps), units_of(layout.x.attrs)
        if self.measure or frame.spherical or not 0.005 <= step <= 5:
            return
        y = np.asarray(layout.y, float)
        spacing = float(np.nanmax(y) - np.nanmin(y)) / max(layout.shape[0] - 1, 1)
        if units in _RADIANS:
            suspect = step >= 20 * spacing
        elif metres := metres_per_unit(frame):
            # A tank or a beach may well be wanted at steps of centimetres.
            suspect = spacing >= 10 * step and spacing * metres >= 250
        else:
            suspect = spacing >= 100 * step and (frame.placed or layout.degrees is not None)
        if suspect:
            sure = f" If it is meant, write '{step:g}{units}'." * (units in ("m", "km"))
            warnings.warn(
                f"resolution={step:g} is in the units of the source's axes ({units or 'unnamed'}), "
                f"whose nodes are {spacing:.3g} apart. For degrees, write '{step:g}deg'.{sure}",
                PlfeWarning,
                stacklevel=2,
            )


def _step(match: re.Match[str], unit: str) -> tuple[float, Measure]:
    """NaN if the unit is not known."""
    size = float(match[1]) / (float(match[2] or 1) or math.nan)
    for spelling, parts in _ANGLES.items():
        if re.fullmatch(spelling, unit):
            return size / parts, "deg"
    return (
        (size * (metres_per_unit(Frame("plane", (), unit)) or math.nan), "m")
        if unit
        else (size, "")
    )
