"""The sites that each patch of a mesh is fitted on, and the measure of distance between them."""

import math
from typing import NamedTuple, Self

import numpy as np

from plfe._jit.decorators import kernel
from plfe.arrays import Floats, Ints
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.patches.mesh.cores import Cores

WINDOW = 104
_SEARCHED = 1.4  # times the sites of a window
_ROUND = 1.8  # Elements that are stretched less than this count as round.
_MOST_STRETCH = 1e4
_DETOUR, _DETOUR_SLACK = 1.5, 1.5  # A site whose path is longer than these allow is behind land.


class Windows(NamedTuple):
    """A window lists its core, the ring around that, and then more sites from near to far."""

    sites: Ints  # (patches, size), with −1 after the last
    seeds: Ints
    # (patches, 3, 3): turns a step in space into one in the local spacings of the sites.
    measures: Floats

    @classmethod
    def of(cls, mesh: Mesh, cores: Cores, patches: Ints, size: int = WINDOW) -> Self:
        seeds, links = cores.seeds[patches], mesh.links
        measures, sites = _measures(mesh, seeds), np.full((len(seeds), size), -1, np.int32)
        # A node with very many links would fill a window with one ring.
        found = np.empty(16 * size, np.int32)
        scratch = found, np.empty((len(found), 6)), np.zeros(len(mesh), np.int16)
        _fill(links.starts, links.sites, mesh.points, cores.patch, seeds, measures, sites, *scratch)
        return cls(sites, seeds, measures)


def _measures(mesh: Mesh, seeds: Ints) -> Floats:
    """From the spread of the links around each seed, in the plane that touches the mesh there."""
    patch, sites = np.arange(len(seeds)), seeds
    for _ in range(2):
        run, other = mesh.links.of(sites)
        keys = np.unique(np.r_[patch, patch[run]] * len(mesh) + np.r_[sites, other])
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
    kept = np.sqrt(np.minimum(longest / shortest, _ROUND))
    longest, shortest, angle = longest / kept, shortest * kept, np.arctan2(2 * uv, uu - vv) / 2
    cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
    along, across = cos * axes[:, 0] + sin * axes[:, 1], cos * axes[:, 1] - sin * axes[:, 0]
    return (
        np.stack([along, across, axes[:, 2]], 1)
        / np.stack([longest, shortest, longest], 1)[..., None]
    )


@kernel
def _fill(
    starts: Ints,
    linked: Ints,
    points: Floats,
    patch: Ints,
    seeds: Ints,
    measures: Floats,
    windows: Ints,
    found: Ints,
    about: Floats,
    seen: Ints,
) -> None:
    """`about` holds each found site's place, its path from the seed, its ring and its rank."""
    for row in range(len(seeds)):
        seed, count, at = seeds[row], 1, 0
        found[0], seen[seed] = seed, 1
        cx = cy = cz = core = 0.0
        for column in range(5):
            about[0, column] = 0
        while at < count and (count < _SEARCHED * windows.shape[1] or about[at, 4] < 1):
            for link in range(starts[found[at]], starts[found[at] + 1]):
                site = linked[link]
                ring = 0.0 if patch[site] == patch[seed] else about[at, 4] + 1
                if not seen[site] and count < len(found):
                    for a in range(3):
                        about[count, a] = 0
                        for b in range(3):
                            step = points[site, b] - points[seed, b]
                            about[count, a] += measures[row, a, b] * step
                    found[count], about[count, 3], about[count, 4] = site, np.inf, ring
                    count += 1
                    seen[site] = count
                if seen[site]:
                    j = seen[site] - 1
                    x, y = about[j, 0] - about[at, 0], about[j, 1] - about[at, 1]
                    path = about[at, 3] + math.sqrt(
                        x * x + y * y + (about[j, 2] - about[at, 2]) ** 2
                    )
                    about[j, 3], about[j, 4] = min(about[j, 3], path), min(about[j, 4], ring)
            if about[at, 4] == 0:
                cx, cy, cz, core = cx + about[at, 0], cy + about[at, 1], cz + about[at, 2], core + 1
            at += 1
        kept = 0
        for k in range(count):
            site, x, y, z = found[k], about[k, 0], about[k, 1], about[k, 2]
            seen[site], ring = 0, min(about[k, 4], 2.0)
            if (
                ring > 1
                and about[k, 3] > _DETOUR * math.sqrt(x * x + y * y + z * z) + _DETOUR_SLACK
            ):
                continue
            far = (x - cx / core) ** 2 + (y - cy / core) ** 2 + (z - cz / core) ** 2
            # Sites that are equally far but for rounding stay in the order of their finding.
            rank, place = ring + far / (far + 30), kept
            while place and about[place - 1, 5] > rank + 1e-9:
                about[place, 5], found[place] = about[place - 1, 5], found[place - 1]
                place -= 1
            about[place, 5], found[place] = rank, site
            kept += 1
        for k in range(min(kept, windows.shape[1])):
            windows[row, k] = found[k]
