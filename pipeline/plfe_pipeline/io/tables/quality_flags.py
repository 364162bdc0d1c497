"""Which of a file's quality flags say that a measurement must not be used."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_GOOD_IS_1 = frozenset("349")
#: The bad codes of each scheme, by its name in Ocean Data View.
BAD_CODES = {
    "ODV": frozenset("48"),
    "SEADATANET": frozenset("34679AQ"),  # 6, 7 and Q lie beyond what the instrument can measure.
    "WOD": frozenset("123456789"),
    "WODSTATION": frozenset("123456789"),
    **dict.fromkeys(("ARGO", "GTSPP", "OCEANSITES", "IODE", "ESEAS"), _GOOD_IS_1),
    **dict.fromkeys(("WOCEBOTTLE", "WOCECTD", "WOCESAMPLE"), frozenset("3459")),
}
_BAD_MEANING = re.compile(
    r"(?<!not_)(?:(?<![a-z])(bad|fail|suspect|questionable|missing|worst|rejected|invalid)"
    r"|no_data|below_detection|below_limit|in_excess|phenomenon_uncertain)"
)


@dataclass(frozen=True)
class QualityFlags:
    """The rows in which `column` holds one of the codes `bad` are not to be used."""

    column: str
    bad: frozenset[str]


def bad_codes(attrs: Mapping[Any, Any]) -> frozenset[str]:
    """The bad codes of a flag variable, from CF's `flag_values` and `flag_meanings`."""
    values, meanings = attrs.get("flag_values", ()), str(attrs.get("flag_meanings", "")).split()
    codes = re.findall(r"[-\w]+", values) if isinstance(values, str) else np.ravel(values).tolist()
    if len(codes) != len(meanings) or "flag_masks" in attrs:
        return frozenset()
    return frozenset(
        f"{code:g}" if isinstance(code, float) else str(code)
        for code, meaning in zip(codes, meanings, strict=True)
        if _BAD_MEANING.search(meaning.lower())
    )
