"""The sites that each patch of a mesh is fitted on, and the measure of distance between them."""

import math
from typing import NamedTuple, Self

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Bools, Floats, Ints, sorted_distinct
from plfe.geometry.mesh.links import Links
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.patches.mesh.cores import LARGEST_CORE, Cores

WINDOW = 112
_MOST_FOUND = 12_000
# A site that is within so many spacings of one in the window adds little, and would use up the
# window where a mesh grows finer, or where a regular grid's rows close in on a pole.
_CROWDED = 0.3
_ROUND = 1.8  # Elements that are stretched less than this count as round; far more, as they are.
_MOST_STRETCH = 1e4
# A link is followed only if it leads away from the seed, with at least this cosine. So a window
# does not turn round the tip of a spit and come back along its far side.
_OUTWARD = 0.45
_RING = 3


class _Search(NamedTuple):
    found: Ints  # sites
    about: Floats  # of each: its place from the seed, and its _RING round the core
    seen: Bools  # whether each site is among those found
    waiting: Ints  # the places of those that are found and not yet taken
    ranks: Floats  # of those
    kept: Floats  # (axis, site): the places of those in the window


class Windows(NamedTuple):
    """A window lists its core, the ring around that, and then more sites from near to far."""

    sites: Ints  # (patches, size), with −1 after the last
    seeds: Ints
    # (patches, 3, 3): turns a step in space into one in the local spacings of the sites.
    measures: Floats

    @classmethod
    def of(cls, mesh: Mesh, cores: Cores, patches: Ints, size: int = WINDOW) -> Self:
        seeds = cores.seeds[patches]
        windows = cls(np.full((len(seeds), size), -1, np.int32), seeds, _measures(mesh, seeds))
        (found, waiting), about = np.empty((2, _MOST_FOUND), np.int32), np.empty((_MOST_FOUND, 4))
        seen, ranks = np.zeros(len(mesh), bool), np.empty(_MOST_FOUND)
        search = _Search(found, about, seen, waiting, ranks, np.empty((3, size)))
        _fill(mesh.links, mesh.points, cores.patch, windows, search)
        return windows


def _measures(mesh: Mesh, seeds: Ints) -> Floats:
    """From the spread of the links around each seed, in the plane that touches the mesh there."""
    patch: Ints = np.arange(len(seeds))
    sites = seeds
    for _ in range(2):
        run, other = mesh.links.of(sites)
        keys = sorted_distinct(np.r_[patch, patch[run]] * len(mesh) + np.r_[sites, other])
        patch, sites = keys // len(mesh), keys % len(mesh)
    run, other = mesh.links.of(sites)
    patch, steps = patch[run], mesh.points[other] - mesh.points[sites[run]]
    axes = tangent_axes(mesh.points[seeds], mesh.spherical)
    u, v = np.einsum("lad,ld->al", axes[patch, :2], steps)
    links = np.maximum(np.bincount(patch, minlength=len(seeds)), 1)
    uu, uv, vv = (2 * np.bincount(patch, w, len(seeds)) / links for w in (u * u, u * v, v * v))
    mean, spread = (uu + vv) / 2, np.hypot((uu - vv) / 2, uv)
    longest = np.sqrt(np.where(mean > 0, mean + spread, 1))
    shortest = np.sqrt(np.maximum(mean - spread, 0))
    # Along a single line of sites, nothing says how far apart they are across it.
    shortest = np.where(shortest * _MOST_STRETCH > longest, shortest, longest)
    kept = np.sqrt(np.minimum(longest / shortest, np.maximum(_ROUND**2 * shortest / longest, 1)))
    longest, shortest, angle = longest / kept, shortest * kept, np.arctan2(2 * uv, uu - vv) / 2
    cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
    along, across = cos * axes[:, 0] + sin * axes[:, 1], cos * axes[:, 1] - sin * axes[:, 0]
    return (
        np.stack([along, across, axes[:, 2]], 1)
        / np.stack([longest, shortest, longest], 1)[..., None]
    )


@kernel
def _fill(links: Links, points: Floats, patch: Ints, windows: Windows, search: _Search) -> None:
    """Take the core, and then always the nearest site that is linked to one that has been taken."""
    found, about, middle = search.found, search.about, np.zeros(3)
    for row in range(len(windows.seeds)):
        found[0], search.seen[windows.seeds[row]] = windows.seeds[row], True
        for column in range(about.shape[1]):
            about[0, column] = 0
        count, waiting, kept, search.waiting[0] = 1, 1, 0, 0
        while waiting and kept < windows.sites.shape[1]:
            at, waiting = _take_first(search, waiting), waiting - 1
            in_core = about[at, _RING] == 0
            if in_core or not _is_crowded(search, at, kept):
                windows.sites[row, kept] = found[at]
                for axis in range(3):
                    search.kept[axis, kept] = about[at, axis]
                    if in_core:
                        middle[axis] = (kept * middle[axis] + about[at, axis]) / (kept + 1)
                kept += 1
            before, ranked = count, 0 if in_core else waiting
            count = _reach_out(links, points, patch, windows.measures[row], search, at, count)
            for new in range(before, count):
                search.waiting[waiting], waiting = new, waiting + 1
            for k in range(ranked, waiting):
                far = _square(about, search.waiting[k], middle[0], middle[1], middle[2])
                search.ranks[k] = min(about[search.waiting[k], _RING], 2.0) + far / (far + 30)
        for k in range(count):
            search.seen[found[k]] = False


@step
def _take_first(search: _Search, count: int) -> int:
    """Remove the waiting site of the lowest rank. Rounding does not decide between equals."""
    waiting, ranks, first = search.waiting, search.ranks, 0
    for k in range(1, count):
        first = k if ranks[k] < ranks[first] - 1e-9 else first
    taken = waiting[first]
    waiting[first], ranks[first] = waiting[count - 1], ranks[count - 1]
    return taken


@step
def _reach_out(
    links: Links, points: Floats, patch: Ints, measure: Floats, search: _Search, at: int, count: int
) -> int:
    """Add the neighbours of one found site to those found, and give their new count."""
    found, about = search.found, search.about
    for link in range(links.starts[found[at]], links.starts[found[at] + 1]):
        site = links.sites[link]
        ring = 0.0 if patch[site] == patch[found[0]] else about[at, _RING] + 1
        if search.seen[site] or count >= len(found) - (LARGEST_CORE if ring else 0):
            continue
        outward = 0.0
        for a in range(3):
            about[count, a] = 0
            for b in range(3):
                about[count, a] += measure[a, b] * (points[site, b] - points[found[0], b])
            outward += (about[count, a] - about[at, a]) * about[count, a]
        gap = _square(about, count, about[at, 0], about[at, 1], about[at, 2])
        if ring < 2 or outward > _OUTWARD * math.sqrt(gap * _square(about, count, 0.0, 0.0, 0.0)):
            found[count], about[count, _RING], search.seen[site] = site, ring, True
            count += 1
    return count


@step
def _is_crowded(search: _Search, at: int, count: int) -> bool:
    about, kept, close = search.about, search.kept, 0
    for k in range(count):
        close += _square(about, at, kept[0, k], kept[1, k], kept[2, k]) < _CROWDED**2
    return close > 0


@step
def _square(about: Floats, row: int, x: float, y: float, z: float) -> float:
    return (about[row, 0] - x) ** 2 + (about[row, 1] - y) ** 2 + (about[row, 2] - z) ** 2
