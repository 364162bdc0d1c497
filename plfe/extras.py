"""Imports of optional dependencies."""

from importlib import import_module
from typing import Any

from plfe.errors import MissingExtraError


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the {extra!r} extra. "
            f'Install plfe[{extra}]; in a checkout, run: pip install ".[{extra}]"'
        ) from error
