"""The stencils from one source to one target grid, as a sparse matrix for each mask."""

import hashlib
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from plfe.arrays import Bools, Floats, Ints
from plfe.gridded.block import Block
from plfe.reference.priors import PriorOption
from plfe_pipeline.cf.frames import embedded
from plfe_pipeline.sources.footprints import Footprint
from plfe_pipeline.sources.indices import within
from plfe_pipeline.sources.source import Source

_BATCH = 2**16  # targets that are solved together
_KEPT_BYTES = 400_000_000  # of the matrices for other masks than the first
_lock = threading.Lock()


@dataclass(eq=False)
class MaskTable(ABC):
    """It pickles with its first matrix alone. A worker makes the others as it meets their masks."""

    grid: Source
    matrices: dict[bytes, Any] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"matrices": dict(list(self.matrices.items())[:1])}

    def key(self, wet: Bools, sign: int = 1) -> bytes:
        crossing = sign < 0 and any(self.grid.axes[0].closed)
        return hashlib.sha256(np.packbits(wet).data).digest() + bytes(crossing)

    def matrix(self, wet: Bools, sign: int = 1) -> Any:
        """Targets × stored nodes. `sign` is −1 for a vector's component."""
        key = self.key(wet, sign)
        if (found := self.matrices.get(key)) is None:
            found = self._solved(wet, sign)
            with _lock:
                kept = self.matrices | {key: found}
                # The latest goes first: levels come in a cycle, and would each evict the next.
                while len(kept) > 2 and sum(map(self._bytes, [*kept.values()][1:])) > _KEPT_BYTES:
                    del kept[[*kept][-2]]
                self.matrices = kept
        return found

    @abstractmethod
    def _solved(self, wet: Bools, sign: int) -> Any: ...

    def _bytes(self, solved: Any) -> int:
        return solved.data.nbytes + solved.indices.nbytes


@dataclass(eq=False)
class StencilTable(MaskTable):
    """The stencils of point values."""

    ty: Floats  # of each target, in C order
    tx: Floats
    size: int
    extend: int
    prior: PriorOption
    choices: Ints

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        options = self.size, self.extend, repr(self.prior)
        return tokenize(self.grid, self.ty, self.tx, self.choices, options)

    def _solved(self, wet: Bools, sign: int) -> Any:
        from plfe.stencils.covariances import stencil_covariances
        from plfe.stencils.weights import served_places, stencil_weights

        block, (y, x) = numbered(self.grid, wet, sign, self.size + self.extend + 2), self.grid.axes
        usable = within(y, self.ty, self.extend) & within(x, self.tx, self.extend)
        ty, tx = (np.where(usable, t, np.nan) for t in (self.ty, self.tx))
        ty, tx = served_places(block, ty, tx % x.size if x.periodic else tx, self.extend)
        for closed, pole in zip(y.closed, self.grid.poles, strict=True):
            if closed and sign > 0 and abs(pole - np.round(pole)) > 0.25:
                on_pole = np.flatnonzero(np.abs(ty - pole) <= 1e-9)
                tx[on_pole] = tx[on_pole[:1]]  # A scalar has one value there.
        served, counts = np.flatnonzero(np.isfinite(ty)), np.zeros(len(ty) + 1, np.int32)
        covariances = stencil_covariances(self.prior)
        data, columns = [np.zeros(0)], [np.zeros(0, np.int32)]
        for first in range(0, len(served), _BATCH):
            some = served[first : first + _BATCH]
            numbers, weights = stencil_weights(
                block, ty[some], tx[some], self.size, self.choices, covariances
            )
            used = weights != 0
            counts[some + 1], numbers = used.sum(1), numbers[used]
            data.append(weights[used] * np.sign(numbers))
            columns.append(np.abs(numbers).astype(np.int32) - 1)
        parts = np.concatenate(data), np.concatenate(columns), np.cumsum(counts, dtype=np.int32)
        matrix = scipy.sparse.csr_array(parts, shape=(len(ty), wet.size))
        matrix.sum_duplicates()  # A window across a fold or a pole may hold a node twice.
        return matrix


class MeshStencilTable(StencilTable):
    """The same on a mesh, where `choices` holds each patch's blend of covariances."""

    def _solved(self, wet: Bools, sign: int) -> Any:
        from plfe.meshes.stencils import mesh_weights

        grid, options = self.grid, (self.size**2, self.extend, self.prior)
        assert grid.mesh is not None and grid.cores is not None
        points, blends = (
            embedded(self.tx, self.ty, grid.frame),
            np.asarray(self.choices, np.float32),
        )
        return mesh_weights(grid.mesh, grid.cores, points, wet[0], blends, options)


def numbered(grid: Source, wet: Bools, sign: int, rim: int) -> Block:
    """The grid with its ghosts. A wet node holds its stored number from 1, with its sign."""
    y, x = grid.axes
    rows = -rim * y.closed[0], y.size + rim * y.closed[1]
    footprint = grid.footprint(rows, (-rim * x.periodic, x.size + rim * x.periodic))
    # Where meridians do not line up across a pole, a ghost is no node of the source.
    bands = (replace(b, void=True) if b.interpolation else b for b in footprint.bands)
    numbers = np.where(wet, np.arange(1.0, wet.size + 1).reshape(wet.shape), np.nan)
    block = assembled(replace(footprint, bands=tuple(bands)), numbers, sign)
    return Block(block[None], y, x, footprint.origin)


def assembled(footprint: Footprint, stored: Floats, sign: int = 1) -> Floats:
    """A footprint's block of one slice that is in memory."""
    return footprint.assemble([stored[rows][:, columns] for rows, columns in footprint.parts], sign)
