"""The record that an unfinished run keeps of itself, for resuming and for onlookers."""

import json
import time
from dataclasses import dataclass, field

from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.resume.ledger import TO_DO, UNREADABLE, Ledger, json_bytes
from plfe_pipeline.io.write.contents import FORMAT

JOURNAL = "run.json"
JOB_PREFIX = "job-"


@dataclass
class Journal:
    """`started` and `done_at_start` belong to the latest attempt, and so give its rate."""

    ledger: Ledger
    # Whether shards go straight to the output's path, as they do in an object store.
    in_place: bool = False
    resumable: bool = True
    started: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    done_at_start: int = 0
    workers: int = 0

    @property
    def done(self) -> int:
        return self.ledger.count() - self.ledger.count(TO_DO)

    def save(self, job: Folder) -> None:
        self.updated = time.time()
        record = {name: value for name, value in vars(self).items() if name != "ledger"}
        job.put(
            JOURNAL, [json_bytes({"format": FORMAT, **record, "arrays": self.ledger.to_json()})]
        )

    @classmethod
    def load(cls, job: Folder) -> "Journal | None":
        """The job's journal, or None if it has none that can be read."""
        try:
            record = json.loads(job.get(JOURNAL) or b"")
            if record.pop("format") != FORMAT:
                return None
            return cls(Ledger.from_json(record.pop("arrays")), **record)
        except UNREADABLE:
            return None


def journals(work: Folder) -> dict[str, Journal | None]:
    """The journal of each job in a work folder, by the job's folder, the latest first."""
    found = {n: Journal.load(work / n) for n in work.names() if n.startswith(JOB_PREFIX)}
    return dict(sorted(found.items(), key=lambda item: -(item[1].updated if item[1] else 0)))
