"""Flags that several commands share, and that reach each of them as one argument."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any


def grouped(
    command: Callable[..., Any], options: Sequence[Callable[..., Any]], argument: str, group: type
) -> Callable[..., Any]:
    """Give a click command the options, as the dataclass `group` in its `argument`."""

    @functools.wraps(command)
    def with_group(*args: Any, **given: Any) -> Any:
        values = {field.name: given.pop(field.name) for field in fields(group)}
        return command(*args, **{argument: group(**values)}, **given)

    for option in reversed(options):
        with_group = option(with_group)
    return with_group
