"""Tables read from text, as a user's file would be."""

import tempfile
from pathlib import Path

from plfe_pipeline.io.read.point_tables import read_table


def from_text(text, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        path.write_text(text, encoding="utf-8")
        return read_table(path, **options)
