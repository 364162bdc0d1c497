"""Conversion by Pint between units, as CF files and the headers of tables spell them."""

import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

import numpy as np

from plfe.arrays import Floats

# What these mean in the Earth sciences, where Pint would read a coulomb, a farad or a millibarn.
_SPELLINGS = {
    r"(deg(rees?)?[ _.]*|°\s*)?(c|celsius|centigrade)": "degC",
    r"(deg(rees?)?[ _.]*|°\s*)?(f|fahrenheit)": "degF",
    r"(deg(rees?)?[ _.]*|°\s*)?(k|kelvin)": "K",
    r"mb|mbars?": "mbar",
    r"db|dbars?": "dbar",
    r"hpa": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"kts?|kn": "knot",
    r"gpm|m[ .]?a\.?s\.?l\.?|m": "m",
    r"sv": "hm3 s-1",
    r"\(0 ?- ?1\)|fraction|none|unitless|dimensionless|-": "1",
    r"psu|p\.s\.u\.|pss(-?78)?|ppt|‰|per ?mille|1[.0]*e-0*3|0\.001": "1e-3",
}
_TERM = re.compile(
    r"(?P<divide>/|per\b)? *(?:(?P<number>\d+(?:\.\d*)?(?:[eE][-+]?\d{1,2})?)"
    r"|(?P<name>(?:[^\W\d]|[%°])+)(?:(?:\^|\*\*)?(?P<power>[-+]?\d)(?!\d))?)[ .*·]*"
)


class UnitError(ValueError):
    """Why one unit cannot be converted to another. The message is part of a sentence."""


def convert(values: Floats, have: str, want: str, *, difference: bool = False) -> Floats:
    """`values` in the units `want`; as they are if either unit is not given.

    A `difference`, such as an error, takes no offset: an error of 1 °C is one of 1 K.
    """
    scale, offset = _scale_and_offset(have, want)
    if difference or not offset:
        return values if scale == 1 else values * scale
    return values * scale + offset


@lru_cache(maxsize=256)
def _scale_and_offset(have: str, want: str) -> tuple[float, float]:
    source, target = _respelt(have), _respelt(want)
    # Salinity is the same number whether it is called 1, 1e-3 or psu.
    if not source or not target or source == target or {source, target} == {"1", "1e-3"}:
        return 1.0, 0.0
    from pint import PintError

    try:
        (factor, unit), (other_factor, other) = _parsed(source), _parsed(target)
        if unit.dimensionality != other.dimensionality:
            raise UnitError("they measure different things")
        with np.errstate(all="ignore"):
            zero, half, step = _registry().convert(factor * np.array([0, 5e5, 1e6]), unit, other)
    except PintError:
        zero = half = step = np.nan
    if not (np.isfinite(zero + step) and np.isclose(2 * half, zero + step, rtol=1e-9, atol=0)):
        raise UnitError("they differ by more than a scale and an offset")
    # Rounding leaves 0.3048 as it is defined, so that a level in feet meets its level in metres.
    return float(f"{(step - zero) / 1e6 / other_factor:.14g}"), float(f"{zero / other_factor:.14g}")


def _respelt(units: str) -> str:
    text = unicodedata.normalize("NFKC", units).replace("−", "-")
    text = re.sub(r"\b(ITS|IPTS)-\d\d\b", "", text).strip(" ,")  # A temperature scale's name.
    usual = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text, re.IGNORECASE))
    return next(usual, text)


def _parsed(text: str) -> tuple[float, Any]:
    """A product such as `kg m-2 s-1`, `mm/day` or `100 km`, as a number and a Pint unit."""
    factor, unit, end = 1.0, _registry().dimensionless, 0
    while end < len(text):
        if len(text) > 100 or (term := _TERM.match(text, end)) is None:
            raise UnitError(f"{text!r} is not a known unit")
        power, end = int(term["power"] or 1) * (-1 if term["divide"] else 1), term.end()
        if term["name"] and term[0] == text and power == 1:
            return 1.0, _named(text)  # Only a temperature that stands alone has an offset.
        if term["name"]:
            unit *= _named(re.sub(r"^deg([CF])$", r"delta_deg\1", _respelt(term["name"]))) ** power
        elif 1e-30 < (number := float(term["number"])) < 1e30 and 1e-30 < factor < 1e30:
            factor *= number**power
        else:
            raise UnitError(f"{text!r} is not a known unit")
    return factor, unit


def _named(name: str) -> Any:
    for spelling in (name, name.lower()):
        if known := _registry().parse_unit_name(spelling.replace("%", "percent")):
            return _registry().Unit(known[0][0] + known[0][1])
    raise UnitError(f"{name!r} is not a known unit")


@cache
def _registry() -> Any:
    import pint  # Loading it takes as long as a small job, and most jobs convert nothing.

    return pint.UnitRegistry()
