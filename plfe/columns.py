"""Rows of a table that is a dataclass, whose array fields are its columns."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np


def taken_columns(table: Any, rows: Any) -> dict[str, Any]:
    """Each column at `rows`, by name."""
    return {name: getattr(table, name)[rows] for name in _column_names(table)}


def joined_columns(tables: Sequence[Any]) -> dict[str, Any]:
    """Each column of the tables, one after another, by name."""
    return {
        name: np.concatenate([getattr(table, name) for table in tables])
        for name in _column_names(tables[0])
    }


def _column_names(table: Any) -> list[str]:
    names = (each.name for each in fields(table))
    return [name for name in names if isinstance(getattr(table, name), np.ndarray)]
