"""A mesh's fits as a sparse matrix: each target from its nearest sites, by fixed covariances."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from plfe._jit.lanes import LANES
from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.surfaces import length
from plfe.meshes.part import MeshPart
from plfe.patches.mesh.cores import Cores
from plfe.patches.mesh.windows import WINDOW
from plfe.reference.priors import PriorOption
from plfe.reference.radial_covariances import BANKS, ROUND, SMOOTH, USUAL, radial_covariances
from plfe.solvers.mesh.fits import fit_patches
from plfe.solvers.mesh.stencils import stencil_weights

_BATCH = 2**16  # targets that are solved together
_PATCHES = 2**13


def choose_blends(mesh: Mesh, cores: Cores, fields: Iterable[Floats], prior: PriorOption) -> Floats:
    """Each patch's share of each covariance, (patch, bank, lane), from the stored `fields`.

    A patch is taken to be smooth only if all of them are smooth there.
    """
    total, fields = np.zeros((len(cores.seeds), BANKS, LANES), np.float32), list(fields)
    for first in range(0, len(cores.seeds) if fields else 0, _PATCHES):
        sites = np.flatnonzero((cores.patch >= first) & (cores.patch < first + _PATCHES))
        part, stored = MeshPart.of(mesh, cores, mesh.points[sites], (np.arange(len(sites)), sites))
        for field in fields:
            values, own = part.at_sites(field[None, stored]), part.anchors[1]
            own = own[np.isfinite(values[own, 0])]
            rows, one = np.unique(part.patch[own], return_index=True)
            patches = part.patches_for(part.points[own[one]], own[one])[0]
            total[part.numbers[rows]] += fit_patches(patches, values, radial_covariances(prior))[1]
    total[total[:, :SMOOTH].any((1, 2)), SMOOTH] = 0
    total[~total.any((1, 2)), ROUND, USUAL] = 1
    return total


def mesh_weights(
    mesh: Mesh,
    cores: Cores,
    targets: Floats,
    wet: Bools,
    blends: Floats,
    options: tuple[int, int, PriorOption],
) -> Any:
    """Targets × stored values, for the `options` (neighbours, reach, prior)."""
    size, reach, prior = options
    blocks = [sparse.csr_array((0, len(wet)))]
    for first in range(0, len(targets), _BATCH):
        some = targets[first : first + _BATCH]
        anchors = mesh.anchors(some, reach)
        part, stored = MeshPart.of(mesh, cores, some, anchors, reach, window_for(size))
        blocks.append(part_weights(part, stored, wet, blends, size, prior))
    matrix = sparse.vstack(blocks, "csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def window_for(neighbours: int) -> int:
    """The sites of a window in which every target finds so many near it."""
    return max(WINDOW, 2 * neighbours + 32)


def part_weights(
    part: MeshPart, stored: Ints, wet: Bools, blends: Floats, size: int, prior: PriorOption
) -> Any:
    """A part's targets × all the stored values, of which the part reads `stored`."""
    # A site with several values takes the mean of those that are wet.
    starts = np.arange(len(stored)) if part.repeats is None else part.repeats
    shape, ends = (len(starts), len(wet)), np.r_[starts, len(stored)]
    means = sparse.csr_array((wet[stored].astype(float), stored, ends), shape)
    counts = means.sum(1)
    on_sites = _on_sites(part, counts > 0, blends, size, prior)
    return on_sites @ sparse.diags_array(1 / np.maximum(counts, 1)) @ means


def _on_sites(part: MeshPart, wet: Bools, blends: Floats, size: int, prior: PriorOption) -> Any:
    served = part.served_by(wet)
    targets = np.flatnonzero(served >= 0)
    patches, order = part.patches_for(part.places(targets, served[targets]), served[targets])
    own = blends[part.numbers[np.unique(part.patch[patches.anchors])]]
    sites, weights = stencil_weights(patches, wet, radial_covariances(prior), own, size)
    steps = patches.targets - part.points[sites[:, 0]]
    at_site = length(steps) <= 1e-9 * length(patches.targets - part.points[sites[:, -1]])
    weights[at_site] = np.arange(size) == 0
    weights /= weights.sum(1, keepdims=True)
    entries = weights.ravel(), (np.repeat(targets[order], size), sites.ravel())
    return sparse.csr_array(entries, (len(part.targets), len(part.points)))
