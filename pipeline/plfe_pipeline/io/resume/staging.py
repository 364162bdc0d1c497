"""A run's hold on its output: the lease, the staged shards, and putting the result in place."""

import os
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.engine.indexing import Region, shape_of
from plfe_pipeline.io.folder import DRAFT, PARALLEL_REQUESTS, Folder
from plfe_pipeline.io.resume.checkpoint import JOB_PREFIX, Checkpoint, checkpoints
from plfe_pipeline.io.resume.lease import Lease
from plfe_pipeline.io.resume.output import CLAIMS, UNFINISHED, Output
from plfe_pipeline.io.shards.draft import DraftShards
from plfe_pipeline.io.shards.shard_files import Position, ShardFiles
from plfe_pipeline.io.shards.shard_table import TO_DO, ShardTable
from plfe_pipeline.io.shards.sharded_arrays import ShardedArray
from plfe_pipeline.io.shards.sharding import Receipt, Sharding

_REPLACED = "replaced"
_ASSEMBLY = "assembly"
_BEAT_SECONDS = 1.0
# A later attempt may have a longer header, with more history for one.
_SPARE_HEADER_BYTES = 2**12
# The checkpoint of a large job is saved less often, to take no more than this part of the time.
_CHECKPOINT_SHARE = 0.02


def earlier_attempt(output: Output, job: str | None) -> Checkpoint | None:
    """The checkpoint from which `job` would resume."""
    checkpoint = Checkpoint.load(output.work / f"{JOB_PREFIX}{job}") if job else None
    # If a store now stands where the shards were, they are gone.
    return None if checkpoint and checkpoint.in_place and output.is_taken() else checkpoint


class Staging:
    """Holds the lease while open. Finished shards outlive any failure, and nothing else does."""

    checkpoint: Checkpoint

    def __init__(self, output: Output, job: str | None) -> None:
        self.output, self._job = output, job
        self._name = f"{JOB_PREFIX}{job or uuid.uuid4().hex}"
        self.folder = output.work / self._name
        self._lease = Lease(output.work / CLAIMS, output)
        self._closing = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="plfe-checkpoint", daemon=True)
        self._lost: InputError | None = None
        self._begun = self._installed = False

    @property
    def store(self) -> Folder:
        """Where the shards go."""
        return self.output.folder if self.checkpoint.in_place else self.folder / "store"

    def shards_of(self, path: str) -> ShardFiles:
        """Where the shards of a lazy array go."""
        sharding = self.checkpoint.shards[path].sharding
        if self.checkpoint.draft:
            return self.in_draft(path, sharding, self.checkpoint.starts[path])
        return ShardFiles(self.store, path, sharding)

    @property
    def draft(self) -> str:
        """The path of the file that takes the shards, if the checkpoint names one."""
        return (self.folder / str(self.checkpoint.draft)).place.url

    def in_draft(self, path: str, sharding: Sharding, start: int) -> DraftShards:
        return DraftShards(self.store, path, sharding, self.draft, start)

    def __enter__(self) -> Self:
        self._lease.acquire()
        self._heart.start()
        try:
            self._undo_half_replacement()
            self.output.require_free()
        except BaseException:
            self._leave()
            raise
        return self

    def begin(self, blank: ShardTable, keeps_shards: bool, header_size: int | None) -> None:
        """Start the job, or resume it by entering in `blank` the shards that are finished.

        If the output `keeps_shards` as its files, they may go straight to an object store. If
        it is a file on disk with a header of a known size, they go into its draft, after that.
        """
        earlier = earlier_attempt(self.output, self._job)
        if earlier and (
            earlier.shards.layout() != blank.layout() or earlier.in_place > keeps_shards
        ):
            earlier = None
        self._clear_other_jobs(resuming=earlier is not None)
        self.checkpoint = Checkpoint(blank, resumable=self._job is not None)
        if earlier:
            self.checkpoint.in_place = earlier.in_place
            self.checkpoint.draft, self.checkpoint.starts = earlier.draft, earlier.starts
            self._take_stock(earlier)
        else:
            self.folder.remove()
            if keeps_shards and not self.output.place.is_local and not self.output.is_taken():
                self.checkpoint.in_place = True
                self._empty_remote_output()
            elif header_size and blank and self.output.place.is_local:
                self._plan_draft(header_size + _SPARE_HEADER_BYTES)
        self.checkpoint.done_at_start = self.checkpoint.done
        self.checkpoint.save(self.folder)
        self._begun = True
        if self.checkpoint.draft:
            open(self.draft, "ab").close()

    def _plan_draft(self, start: int) -> None:
        # A new name keeps it from the leftover tasks of an attempt that had other shards.
        self.checkpoint.draft = f"{uuid.uuid4().hex}{DRAFT}"
        for path, entry in self.checkpoint.shards.items():
            self.checkpoint.starts[path] = start
            start = self.in_draft(path, entry.sharding, start).end

    def check_held(self) -> None:
        if self._lost:
            raise self._lost

    def discard(self) -> None:
        """Forget the finished shards, so that no later run takes them up."""
        self.checkpoint.resumable = False

    def audit(self) -> None:
        """Check that the store holds each finished shard at its full length, and nothing else."""
        expected = {name: receipt.size for name, receipt in self.checkpoint.shards.files()}
        for name, size, _ in list(self.store.files()):
            if name not in expected:
                self.store.remove_file(name)
            elif expected[name] == size:
                del expected[name]
        if expected:
            raise OSError(f"{self.store}/{min(expected)} was written, but is missing or cut short.")

    def check_draft(self) -> None:
        """Read the draft back, if there is one, and forget the shards that are not as written."""
        damaged = []
        for path, entry in self.checkpoint.shards.items() if self.checkpoint.draft else ():
            shards, positions = self.shards_of(path), entry.stored()
            for position, receipt in zip(positions, shards.receipts(positions), strict=True):
                if receipt != entry.receipt(position):
                    damaged.append(self._forget(shards, position))
        if damaged:
            raise OSError(
                f"{damaged[0]} in {self.draft} was damaged after it was written. If that happens "
                "again, this file system may not let several machines write one file: delete "
                f"{self.output.work}, and write with --compress 1 or to a .zarr store."
            )

    @contextmanager
    def reading(self, shards: ShardFiles, position: Position) -> Iterator[Receipt]:
        """Give a shard's receipt, and turn a ValueError into an error that the next run mends."""
        try:
            yield self.checkpoint.shards[shards.path].receipt(position)
        except ValueError:
            name = self._forget(shards, position)
            raise OSError(f"{self.store}/{name} was damaged after it was written.") from None

    def _forget(self, shards: ShardFiles, position: Position) -> str:
        self.checkpoint.shards[shards.path].sizes[position] = TO_DO
        self.store.remove_file(name := shards.name(position))
        return name

    def shards(self, array: ShardedArray) -> Iterator[tuple[Position, bytes]]:
        """The position and the checked file of each shard of an array. Land has no bytes."""
        if not array.is_lazy:
            for position, _, block in array.blocks():
                yield position, b"".join(array.sharding.encode(block))
            return
        shards = self.shards_of(array.path)
        for position in array.sharding.positions():
            with self.reading(shards, position) as receipt:
                data = shards.checked_file(position, receipt)
            yield position, data

    def blocks(self, array: ShardedArray) -> Iterator[tuple[Region, np.ndarray]]:
        """The region and values of each shard of an array, apart from some that are all NaN."""
        if not array.is_lazy:
            yield from ((region, block) for _, region, block in array.blocks())
            return
        shards = self.shards_of(array.path)
        for position in array.sharding.positions():
            region = array.sharding.region(position)
            with self.reading(shards, position) as receipt:
                block = shards.values(position, receipt) if receipt.size else None
            if block is not None:
                yield region, block
            elif array.variable.dtype.kind not in "fc":
                yield region, np.zeros(shape_of(region), array.sharding.dtype)

    def assembly(self) -> Folder:
        """An empty folder, for a store that is made from the shards."""
        self.folder.remove(_ASSEMBLY)
        return self.folder / _ASSEMBLY

    def install_store(self, store: Folder, root: Mapping[str, bytes]) -> None:
        """Put `store` at the output's path. The `root` files, which make it open, come last."""
        self._last_check()
        target = self.output.folder
        if self.output.place.is_local:
            for name, data in root.items():
                store.put(name, [data])
            if target.has():
                self.output.work.remove(_REPLACED)
                os.rename(target.place.url, (self.output.work / _REPLACED).place.url)
            os.rename(store.place.url, target.place.url)
        else:
            if store != target:
                self._empty_remote_output()
                names = [name for name, _, _ in store.files()]
                with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
                    list(pool.map(lambda name: store.copy(name, target), names))
            for name, data in root.items():
                target.put(name, [data])
        self._installed = True

    def install_file(self, file: str) -> None:
        """Put a finished local file at the output's path."""
        self._last_check()
        if self.output.place.is_local:
            with open(file, "rb+") as finished:
                os.fsync(finished.fileno())  # A network disk may only now say that it is full.
            os.replace(file, self.output.place.url)
        else:
            self.output.folder.upload(file)
        self._installed = True

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        self._stop_beating()
        # The disk may be full or the store unreachable, which must not hide the first error.
        with suppress(OSError, InputError):
            self._lease.confirm()
            self._undo_half_replacement()
            if self._installed:
                for name in sorted({*self.output.work.names()} - {CLAIMS}):
                    self.output.work.remove(name)
            elif error and self._begun:
                self._keep_or_abandon(error)
        self._leave()

    def _keep_or_abandon(self, error: BaseException) -> None:
        checkpoint = self.checkpoint
        if checkpoint.resumable and (kept := checkpoint.done + self._count_unreported()):
            error.add_note(
                f"{kept:,} of {checkpoint.shards.count():,} chunks are kept in {self.output.work}. "
                "Run the same job again to resume."
            )
            checkpoint.save(self.folder)
            return
        self.folder.remove()
        if checkpoint.in_place and not self.output.is_taken():
            self.output.folder.remove()
            self.output.work.remove_file(UNFINISHED)

    def _count_unreported(self) -> int:
        """The shards that were written too late for their receipts to arrive."""
        fields, count = self.checkpoint.shards.fields(), 0
        with suppress(OSError):
            for name, _, _ in self.store.files():
                path, _, place = name.partition("/c/")
                if path in fields and place.replace("/", "").isdecimal():
                    count += fields[path].sizes[tuple(map(int, place.split("/")))] == TO_DO
        return int(count)

    def _stop_beating(self) -> None:
        self._closing.set()
        self._heart.join()

    def _leave(self) -> None:
        self._stop_beating()
        with suppress(OSError):
            self._lease.release()
            if self.output.place.is_local:
                os.rmdir((self.output.work / CLAIMS).place.url)
                os.rmdir(self.output.work.place.url)

    def _last_check(self) -> None:
        self.check_held()
        self._lease.confirm()
        self.output.require_free()

    def _undo_half_replacement(self) -> None:
        replaced = self.output.work / _REPLACED
        # Jobs are deleted before the replaced store is, so with a job it is still whole.
        if replaced.has() and not self.output.folder.has() and checkpoints(self.output.work):
            os.rename(replaced.place.url, self.output.place.url)

    def _empty_remote_output(self) -> None:
        self.output.work.put(UNFINISHED, [])
        for name in self.output.root_files:
            self.output.folder.remove_file(name)
        self.output.folder.remove()

    def _clear_other_jobs(self, resuming: bool) -> None:
        """Keep the latest other job, in case the change was a slip, and delete the rest."""
        others = {n: j for n, j in checkpoints(self.output.work).items() if n != self._name}
        useful = [n for n, j in others.items() if j and j.resumable and not j.in_place][:1]
        for name in others.keys() - useful:
            self.output.work.remove(name)
        if others and not resuming and self._job:
            fate = (
                f"stays in {self.output.work} until this one is whole" if useful else "is deleted"
            )
            warnings.warn(
                f"The unfinished run at {self.output} had other parameters, another input or "
                f"another version of plfe, so this one starts afresh. The earlier work {fate}.",
                PlfeWarning,
                stacklevel=5,
            )

    def _take_stock(self, earlier: Checkpoint) -> None:
        """Enter the shards that are really there, reading any that the checkpoint has not seen."""
        found = {name: (size, changed) for name, size, changed in self.store.files()}
        for path, entry in self.checkpoint.shards.items():
            shards, doubtful = self.shards_of(path), {}
            for position in entry.sharding.positions():
                size, changed = found.pop(shards.name(position), (0, 0))
                receipt = earlier.shards[path].receipt(position)
                untouched = changed < earlier.updated and (shards.holds_values or not size)
                if receipt.size == size and untouched:
                    entry.enter(position, receipt)
                elif size or changed:
                    doubtful[position] = receipt
            pairs = zip(doubtful.items(), shards.receipts(list(doubtful)), strict=True)
            for (position, receipt), actual in pairs:
                if actual and (receipt.size == TO_DO or actual == receipt):
                    entry.enter(position, actual)
                else:
                    self.store.remove_file(shards.name(position))
        for name in found:  # Half-written files, and the metadata of an attempt that nearly ended.
            self.store.remove_file(name)

    def _beat(self) -> None:
        due = 0.0
        while not self._closing.wait(_BEAT_SECONDS):
            try:
                self._lease.renew()
                if (start := time.monotonic()) >= due and self._begun and not self._installed:
                    self.checkpoint.save(self.folder)
                    due = start + (time.monotonic() - start) / _CHECKPOINT_SHARE
            except InputError as error:
                self._lost = error
                return
            except OSError:
                continue  # Shards that miss the checkpoint are found by `_take_stock`.
