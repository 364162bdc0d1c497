"""The lines in which a command says what plfe inferred about its source."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# These three are always stated, since finding none is worth knowing too.
_ALWAYS = ("positions", "mask", "vectors")
_WIDTH = 12
_COARSENING = "These are {}. They skip what lies between them, and --cell-mean averages it."


def inferred_lines(inferred: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for topic in dict.fromkeys(["model", *_ALWAYS, *inferred]):
        if topic in inferred or topic in _ALWAYS:
            yield from titled(topic.capitalize(), inferred.get(topic) or ["none"])


def summary_of(result: Any) -> list[str]:
    """The lines for a result, which has none if it was not made from a field."""
    recorded = result.attrs.get("plfe_inferred")
    inferred = json.loads(recorded or "{}")
    hints = [_COARSENING.format(told) for told in inferred.pop("coarsening", ())]
    return [*inferred_lines(inferred), *titled("Hint", hints)] if recorded else []


def titled(title: str, entries: Sequence[str], *, wrap: bool = True) -> Iterator[str]:
    """The entries in a column, with the title beside the first. A file's text stays text.

    Only a terminal gets wrapped lines, so that a program finds each entry on one.
    """
    columns = shutil.get_terminal_size().columns if wrap and sys.stdout.isatty() else 0
    for row, entry in enumerate(entries):
        text = "".join(sign if sign.isprintable() else " " for sign in entry)
        line = f"{'' if row else f'{title}:':<{_WIDTH - 1}} {text}"
        if columns < 3 * _WIDTH:
            yield line
        else:
            indent = " " * (_WIDTH + 2)
            yield from textwrap.wrap(
                line, columns, subsequent_indent=indent, break_on_hyphens=False
            )
