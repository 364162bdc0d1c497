"""The lines in which a command says what plfe inferred about its source."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# These three are always stated, since finding none is worth knowing too.
_ALWAYS = ("positions", "mask", "vectors")
_WIDTH = 12


def inferred_lines(inferred: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for topic in dict.fromkeys(["model", *_ALWAYS, *inferred]):
        if topic in inferred or topic in _ALWAYS:
            yield from titled(topic.capitalize(), inferred.get(topic) or ["none"])


def summary_of(result: Any) -> list[str]:
    """The lines for a result, which has none if it was not made from a field."""
    recorded = result.attrs.get("plfe_inferred")
    return list(inferred_lines(json.loads(recorded))) if recorded else []


def titled(title: str, entries: Sequence[str]) -> Iterator[str]:
    """The entries in a column, with the title beside the first. A file's text stays text."""
    for row, entry in enumerate(entries):
        text = "".join(sign if sign.isprintable() else " " for sign in entry)
        yield f"{'' if row else f'{title}:':<{_WIDTH - 1}} {text}"
