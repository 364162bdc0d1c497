"""The CF description of a quantity that is derived from a field."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from plfe_pipeline.cf.metadata import Attrs

_AREA_MEAN = re.compile(r"(?<!\S)area:(\s*\S+:)*\s*mean(?!\S)", re.IGNORECASE)


def difference_attrs(attrs: Mapping[Any, Any], long_name: str) -> Attrs:
    """The attributes of a difference of two of a field's values."""
    about: Attrs = {"long_name": long_name}
    if "units" in attrs:
        about["units"] = str(attrs["units"]).partition(" since ")[0]
        if str(attrs.get("units_metadata")).startswith("temperature"):
            about["units_metadata"] = "temperature: difference"
    return about


def error_attrs(attrs: Mapping[Any, Any], long_name: str) -> Attrs:
    """The attributes of a field's standard error. A standard name takes only one modifier."""
    about = difference_attrs(attrs, long_name)
    if len(name := str(attrs.get("standard_name", "")).split()) == 1:
        about["standard_name"] = f"{name[0]} standard_error"
    return about


def times_lengths(attrs: Mapping[Any, Any], lengths: Sequence[Any], power: int) -> Attrs:
    """The attributes, with their units multiplied by a power of each length; none if unknown."""
    about = dict(attrs)
    if "units" not in about or not all(lengths):
        return {k: v for k, v in about.items() if k not in ("units", "units_metadata")}
    own = str(about["units"]).partition(" since ")[0].strip()
    factors = [] if own in ("", "1") else [own]
    for length in dict.fromkeys(lengths):
        exponent = power * lengths.count(length)
        if (unit := str(length).strip()) != "1":
            unit = unit if re.fullmatch(r"[^\W\d]+", unit) else f"({unit})"
            factors.append(f"{unit}{exponent if exponent != 1 else ''}")
    return about | {"units": " ".join(factors) or "1"}


def with_area_method(attrs: Mapping[Any, Any], method: str) -> Attrs:
    """The attributes of a field's "mean" or "sum" over an area. A mean of means is said once."""
    earlier = str(attrs.get("cell_methods", ""))
    if method == "mean" and _AREA_MEAN.search(earlier):
        return dict(attrs)
    return {**attrs, "cell_methods": f"{earlier} area: {method}".strip()}


def with_methods_along(attrs: Mapping[Any, Any], names: Mapping[Hashable, Hashable]) -> Attrs:
    """The attributes, with new `names` for the dimensions that `cell_methods` speaks of."""
    if not isinstance(text := attrs.get("cell_methods"), str):
        return dict(attrs)
    text = re.sub(r"(?<!\S)([^\s:]+):", lambda word: f"{names.get(word[1], word[1])}:", text)
    return {**attrs, "cell_methods": re.sub(r"area:\s*area:", "area:", text)}
