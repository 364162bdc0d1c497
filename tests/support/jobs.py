"""A long job whose tiles log each solve to a file, and can be made to fail or to wait."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks

SHAPE = (60, 80)


def source_values(seed=0):
    """Random water, with land in the first 20 rows of the first 40 columns."""
    values = np.random.default_rng(seed).normal(size=SHAPE)
    values[:20, :40] = np.nan
    return values


def expected(values):
    return xr.Dataset({"twice": (("y", "x"), 2 * values), "thrice": (("y", "x"), 3 * values)})


class Factors:
    """The shared value. It logs where it is made, and each process that it is sent to."""

    def __init__(self, folder, event="made"):
        self.folder, self.values = folder, np.array([2.0, 3.0])
        append(Path(folder) / "shared.log", f"{event} {os.getpid()}")

    def __reduce__(self):
        return Factors, (self.folder, "received")


@dataclass(frozen=True)
class Job:
    """Its behaviour is set through files in `folder`, so that its identity stays the same."""

    folder: Path

    def build(self, source, chunk=(20, 20), identity="job"):
        stacked = tiled_array(
            "job",
            self.plan,
            chunks=regular_chunks((2, *source.shape), (2, *chunk)),
            dtype=float,
            sources=[source],
            shared=Shared(Factors, (str(self.folder),)),
            identity=identity,
            task_bytes=10**6,
            lazy=True,
        )
        twice, thrice = unstack(stacked)
        return xr.Dataset(
            {"twice": (("y", "x"), twice), "thrice": (("x", "y"), thrice.T)}
        ).transpose("y", "x")

    def plan(self, region):
        corner = f"{region[1].start},{region[2].start}"
        return [Tile(self.solve, (corner,), (Read(0, region[1:]),))]

    def solve(self, factors, blocks, out, corner):
        while self._is_past("hold"):
            time.sleep(0.01)
        if self._is_past("fail"):
            raise RuntimeError("the tile was told to fail")
        if (pause := self.folder / "pause").exists():
            time.sleep(float(pause.read_text()))
        out[...] = factors.values[:, None, None] * blocks[0]
        append(self.folder / "solves.log", f"{corner} {os.getpid()}")

    def set(self, name, value):
        """`fail` or `hold` after so many solves in all; `pause` for so many seconds in each."""
        if value is None:
            (self.folder / name).unlink()
        else:
            (self.folder / "draft").write_text(str(value))
            (self.folder / "draft").rename(self.folder / name)

    def log(self, name="solves"):
        path = self.folder / f"{name}.log"
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []

    def solved(self):
        return [corner for corner, _ in self.log()]

    def _is_past(self, name):
        try:
            return int((self.folder / name).read_text()) <= len(self.log())
        except FileNotFoundError:
            return False


def append(path, line):
    with open(path, "a") as file:
        file.write(f"{line}\n")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def contents(folder):
    """Every file's bytes, by its name within `folder`."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def staged_corners(out, chunk):
    """The tiles both of whose shards have reached the unfinished store at `out`."""
    found = [
        {
            f"{int(path.parent.name) * chunk[0]},{int(path.name) * chunk[1]}"
            for path in Path(f"{out}.partial").glob(f"job-*/store/{name}/c/*/*")
            if path.name.isdigit()
        }
        for name in ("twice", "thrice")
    ]
    return found[0] & found[1]
