"""Parquet tables."""

from collections.abc import Collection

from plfe.extras import require
from plfe_pipeline.io.formats.format import Format
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.io.tables.objects import from_frame
from plfe_pipeline.io.tables.table import Table, check_rows


def _read_table(place: Location, expect: Collection[str]) -> Table:
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading Parquet")
    with reading(place, PARQUET.name), place.fs.open(place.path) as file:
        contents = parquet.ParquetFile(file)
        check_rows(contents.metadata.num_rows, str(place))
        return from_frame(contents.read().to_pandas())


PARQUET = Format(
    "Parquet", recognises=lambda head: head.startswith(b"PAR1"), read_table=_read_table
)
