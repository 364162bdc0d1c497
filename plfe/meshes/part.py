"""Some targets, with just the part of a mesh that they need. It is what one task is sent."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Bools, Floats, Ints, sorted_distinct
from plfe.geometry.mesh.links import Links
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.surfaces import length
from plfe.patches.mesh.cores import Cores
from plfe.patches.mesh.windows import WINDOW, Windows
from plfe.solvers.mesh.water import MeshPatches


@dataclass(frozen=True, eq=False)
class MeshPart:
    """Its sites and patches are numbered anew, in the order that they have in the whole mesh."""

    spherical: bool
    sites: Ints  # in the whole mesh
    points: Floats
    links: Links
    repeats: Ints | None  # where each site's values start among those read, if any has several
    numbers: Ints  # of its patches, in the whole mesh
    patch: Ints  # of each site, or −1 for one that is only in windows
    windows: Ints
    measures: Floats
    targets: Floats
    anchors: tuple[Ints, Ints]  # as `Mesh.anchors` gives them
    astray: Bools  # the targets that are off the mesh, and only within reach of it
    reach: int

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        cores: Cores,
        targets: Floats,
        anchors: tuple[Ints, Ints],
        reach: int = 0,
        window: int = WINDOW,
    ) -> tuple[Self, Ints]:
        """The part, and where the values that it needs are stored."""
        near = mesh.links.within(anchors[1], reach)
        numbers = sorted_distinct(cores.patch[near])
        windows, used = Windows.of(mesh, cores, numbers, window), np.zeros(len(mesh) + 1, bool)
        used[windows.sites], used[near] = True, True
        sites, anew = np.flatnonzero(used[:-1]), np.full(len(mesh) + 1, -1, np.int32)
        anew[sites] = np.arange(len(sites))
        patch = np.full(len(sites), -1, np.int32)
        patch[anew[near]] = np.searchsorted(numbers, cores.patch[near])
        stored, repeats = mesh.values_of(sites)
        astray = np.zeros(len(targets), bool)
        if reach:
            astray[:], astray[mesh.anchors(targets)[0]] = True, False
        part = cls(
            mesh.spherical,
            sites.astype(np.int32),
            mesh.points[sites],
            mesh.links.among(sites, anew),
            repeats,
            numbers,
            patch,
            anew[windows.sites],
            windows.measures,
            targets,
            (anchors[0].astype(np.int32), anew[anchors[1]]),
            astray,
            reach,
        )
        return part, stored

    def at_sites(self, values: Floats) -> Floats:
        """(slices, values read) as (sites, slices). A site with several takes their mean."""
        if self.repeats is None:
            return np.ascontiguousarray(values.T, float)
        wet = np.isfinite(values)
        sums, counts = (
            np.add.reduceat(each, self.repeats, axis=1, dtype=float)
            for each in (np.where(wet, values, 0), wet)
        )
        return np.ascontiguousarray((sums / np.where(counts > 0, counts, np.nan)).T)

    def served_by(self, wet: Bools) -> Ints:
        """The wet site in whose water each target lies, or is within reach of; else −1."""
        (target, site), served = self.anchors, np.full(len(self.targets), -1, np.int32)
        served[target[wet[site]][::-1]] = site[wet[site]][::-1]
        if self.reach:
            nearest = self._nearest_wet(wet)[site]
            usable = (nearest >= 0) & (served[target] < 0)
            served[target[usable][::-1]] = nearest[usable][::-1]
        return served

    def patches_for(self, targets: Floats, sites: Ints) -> tuple[MeshPatches, Ints]:
        """The patches of these sites, each with its targets, and the order that they take."""
        order = np.argsort(self.patch[sites], kind="stable")
        rows, starts = np.unique(self.patch[sites][order], return_index=True)
        own: Any = self.windows[rows], self.measures[rows], np.r_[starts, len(order)]
        sites = sites[order].astype(np.int32)
        return MeshPatches._make([self.points, *self.links, *own, targets[order], sites]), order

    def places(self, targets: Ints, sites: Ints) -> Floats:
        """Where to evaluate. One that `reach` alone serves is drawn in close to its site."""
        places = self.targets[targets]
        if not self.reach:
            return places
        own = np.isin(targets * len(self.points) + sites, self._anchor_keys) & ~self.astray[targets]
        steps = places - self.points[sites]
        spacings = length(np.einsum("tab,tb->ta", self.measures[self.patch[sites]], steps))
        return places - steps * np.where(own, 0, 1 - 1.5 / np.maximum(spacings, 1.5))[:, None]

    @property
    def _anchor_keys(self) -> NDArray[Any]:
        return self.anchors[0].astype(np.int64) * len(self.points) + self.anchors[1]

    def _nearest_wet(self, wet: Bools) -> Ints:
        """For each site, the nearest of the wet ones that are the fewest links away."""
        nearest, rim = np.where(wet, np.arange(len(wet)), -1), np.flatnonzero(wet)
        for _ in range(self.reach):
            run, site = self.links.of(rim)
            origin, site = nearest[rim[run]][nearest[site] < 0], site[nearest[site] < 0]
            distances = length(self.points[origin] - self.points[site])
            order = np.lexsort((origin, distances, site))
            rim, first = np.unique(site[order], return_index=True)
            nearest[rim] = origin[order[first]]
        return np.where((nearest >= 0) & (self.patch[nearest] >= 0), nearest, -1)
