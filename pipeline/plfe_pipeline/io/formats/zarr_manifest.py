"""The list of a store's files and their checksums, kept as the attributes of a subgroup."""

import json
import zlib
from dataclasses import dataclass
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.io.shards.shard_table import ShardTable, json_bytes
from plfe_pipeline.io.shards.sharding import Receipt
from plfe_pipeline.io.write.contents import FORMAT

GROUP = "_plfe"
MANIFEST = f"{GROUP}/zarr.json"


@dataclass(frozen=True)
class Manifest:
    """`files` holds what is not a shard: the metadata, the axes and the text."""

    shards: ShardTable
    files: dict[str, Receipt]

    def to_bytes(self) -> bytes:
        body = {"format": FORMAT, "arrays": self.shards.to_json(), "files": self.files}
        attributes = {**body, "crc32": _checksum(body)}
        return json_bytes({"zarr_format": 3, "node_type": "group", "attributes": attributes})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest":
        """Raises one of `UNREADABLE` if the manifest is itself damaged."""
        group = json.loads(data)
        body = group["attributes"]
        if body.pop("crc32") != _checksum(body) or group["node_type"] != "group":
            raise ValueError("its checksum does not match")
        if body["format"] > FORMAT:
            raise InputError(
                f"The store has format {body['format']}, and this plfe knows format {FORMAT}. "
                "Upgrade plfe."
            )
        files = {name: Receipt(*receipt) for name, receipt in body["files"].items()}
        return cls(ShardTable.from_json(body["arrays"]), files)


def _checksum(body: Any) -> int:
    return zlib.crc32(json_bytes(body))
