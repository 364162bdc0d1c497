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
        values = {each.name: given.pop(each.name) for each in fields(group) if each.name in given}
        return command(*args, **{argument: group(**values)}, **given)

    return with_options(with_group, options)


def with_options(command: Any, options: Sequence[Callable[..., Any]]) -> Any:
    """Give a click command the options, which its help lists in this order."""
    for option in reversed(options):
        command = option(command)
    return command
