"""The record that an unfinished run keeps of itself, for resuming and for onlookers."""

import json
import time
from dataclasses import dataclass, field

from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.shards.shard_table import FORMAT, TO_DO, UNREADABLE, ShardTable, json_bytes

CHECKPOINT = "run.json"
JOB_PREFIX = "job-"


@dataclass
class Checkpoint:
    """`started` and `done_at_start` belong to the latest attempt, and so give its rate."""

    shards: ShardTable
    # Whether shards go straight to the output's path, as they do in an object store.
    in_place: bool = False
    # The name of the file into which they go, if they do, and where each array starts in it.
    draft: str | None = None
    starts: dict[str, int] = field(default_factory=dict)
    resumable: bool = True
    started: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    done_at_start: int = 0
    workers: int = 0

    @property
    def done(self) -> int:
        return self.shards.count() - self.shards.count(TO_DO)

    def save(self, job: Folder) -> None:
        self.updated = time.time()
        record = {name: value for name, value in vars(self).items() if name != "shards"}
        job.put(
            CHECKPOINT, [json_bytes({"format": FORMAT, **record, "arrays": self.shards.to_json()})]
        )

    @classmethod
    def load(cls, job: Folder) -> "Checkpoint | None":
        """The job's checkpoint, or None if it has none that can be read."""
        try:
            record = json.loads(job.get(CHECKPOINT) or b"")
            if record.pop("format") != FORMAT:
                return None
            return cls(ShardTable.from_json(record.pop("arrays")), **record)
        except UNREADABLE:
            return None


def checkpoints(work: Folder) -> dict[str, Checkpoint | None]:
    """The checkpoint of each job in a work folder, by the job's folder, the latest first."""
    found = {n: Checkpoint.load(work / n) for n in work.names() if n.startswith(JOB_PREFIX)}
    return dict(sorted(found.items(), key=lambda item: -(item[1].updated if item[1] else 0)))
