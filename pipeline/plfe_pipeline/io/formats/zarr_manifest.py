"""The list of a store's files and their checksums, kept as the attributes of a subgroup."""

import itertools
import json
import re
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.engine.memory.budget import this_machine
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.formats.format import Findings
from plfe_pipeline.io.shards.shard_table import FORMAT, UNREADABLE, ShardTable, json_bytes
from plfe_pipeline.io.shards.sharding import Receipt

GROUP = "_plfe"
ROOT_FILES = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
# The file that holds a group's attributes, by the version of Zarr.
ATTRIBUTES = {3: "zarr.json", 2: ".zattrs"}
_ZARR2_CHUNK = re.compile(r".*/\d+(\.\d+)*")
_MOST_THREADS = 8
_BATCH = 256


@dataclass(frozen=True)
class Manifest:
    """`files` holds what is not a shard: the metadata, the axes and the text.

    A Zarr 2 store has no shards, so there `files` holds everything, and `chunks` counts the
    fields' chunks that are stored and those that are land.
    """

    shards: ShardTable
    files: dict[str, Receipt]
    chunks: tuple[int, int] | None = None

    @property
    def expected(self) -> dict[str, Receipt]:
        return {**self.files, **dict(self.shards.files())}

    def to_bytes(self) -> bytes:
        body = {"format": FORMAT, "arrays": self.shards.to_json(), "files": self.files}
        body |= {"chunks": self.chunks} if self.chunks else {}
        attributes = {**body, "crc32": _checksum(body)}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        return json_bytes(attributes if self.chunks else group)

    @classmethod
    def from_bytes(cls, data: bytes, zarr_format: int) -> "Manifest":
        """Raises one of `UNREADABLE` if the manifest is itself damaged."""
        group = json.loads(data)
        body = group["attributes"] if zarr_format == 3 else group
        if body.pop("crc32") != _checksum(body) or group.get("node_type", "group") != "group":
            raise ValueError("its checksum does not match")
        if body["format"] > FORMAT:
            raise InputError(
                f"The store has format {body['format']}, and this plfe knows format {FORMAT}. "
                "Upgrade plfe."
            )
        files = {name: Receipt(*receipt) for name, receipt in body["files"].items()}
        return cls(ShardTable.from_json(body["arrays"]), files, body.get("chunks"))


def verify_store(store: Folder) -> Findings | None:
    """Compare every file of a store with its manifest; None if plfe did not write it."""
    for zarr_format, attributes in ATTRIBUTES.items():
        name = f"{GROUP}/{attributes}"
        if (data := store.get(name)) is None:
            if b'"plfe_format"' in (store.get(attributes) or b""):
                return Findings({name: "missing"})
            continue
        try:
            manifest = Manifest.from_bytes(data, zarr_format)
        except InputError:
            raise
        except UNREADABLE:
            return Findings({name: "altered"})
        land = manifest.shards.count(0)
        stored, land = manifest.chunks or (manifest.shards.count() - land, land)
        nbytes = sum(receipt.size for receipt in manifest.expected.values())
        return Findings(_problems(store, manifest), stored, land, nbytes)
    return None


def _problems(store: Folder, manifest: Manifest) -> dict[str, str]:
    expected, found = manifest.expected, {name for name, _, _ in store.files()}
    problems = dict.fromkeys(expected.keys() - found, "missing")
    for name in found - expected.keys():
        if _ZARR2_CHUNK.fullmatch(name) if manifest.chunks else manifest.shards.entry_of(name):
            problems[name] = "unexpected"

    def fault(name: str) -> str | None:
        data, entry = store.get(name) or b"", manifest.shards.entry_of(name)
        if (entry.sharding.receipt(data) if entry else Receipt.of_file(data)) == expected[name]:
            return None
        return "truncated" if len(data) < expected[name].size else "altered"

    names = iter(found & expected.keys())
    with ThreadPoolExecutor(min(2 * this_machine().threads, _MOST_THREADS)) as pool:
        while batch := list(itertools.islice(names, _BATCH)):
            problems |= {n: f for n, f in zip(batch, pool.map(fault, batch), strict=True) if f}
    return dict(sorted(problems.items()))


def _checksum(body: Any) -> int:
    return zlib.crc32(json_bytes(body))
