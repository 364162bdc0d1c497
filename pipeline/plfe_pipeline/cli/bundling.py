"""Flags that several commands share, and that reach each of them as one argument."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any


def bundled(
    command: Callable[..., Any], options: Sequence[Callable[..., Any]], argument: str, bundle: type
) -> Callable[..., Any]:
    """Give a click command the options, as the dataclass `bundle` in its `argument`."""

    @functools.wraps(command)
    def with_bundle(*args: Any, **given: Any) -> Any:
        values = {field.name: given.pop(field.name) for field in fields(bundle)}
        return command(*args, **{argument: bundle(**values)}, **given)

    for option in reversed(options):
        with_bundle = option(with_bundle)
    return with_bundle
