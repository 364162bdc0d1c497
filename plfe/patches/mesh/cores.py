"""Cutting a mesh into cores: groups of about twenty sites that are a few links across."""

from typing import NamedTuple, Self

import numpy as np

from plfe._jit.decorators import kernel
from plfe.arrays import Ints
from plfe.geometry.mesh.links import Links

_CLEARED = 30  # So many sites around one seed cannot be seeds.


class Cores(NamedTuple):
    """Patches are numbered in the order of their seeds, so near numbers are near in space."""

    seeds: Ints  # the site in the middle of each
    patch: Ints  # of each site

    @classmethod
    def of(cls, links: Links) -> Self:
        count = len(links.starts) - 1
        patch, queue = np.full(count, -1, np.int32), np.empty(count, np.int32)
        seeds = np.empty(count, np.int32)
        return cls(seeds[: _grow(links.starts, links.sites, seeds, patch, queue)].copy(), patch)


@kernel
def _grow(starts: Ints, linked: Ints, seeds: Ints, patch: Ints, queue: Ints) -> int:
    """Spread seeds evenly, and then give each site to the one that is the fewest links away."""
    count = 0
    for seed in range(len(patch)):
        if patch[seed] >= 0:
            continue
        seeds[count], queue[0], patch[seed] = seed, seed, count
        done, found = 0, 1
        while done < found < _CLEARED:
            ring = found
            for at in range(done, ring):
                for link in range(starts[queue[at]], starts[queue[at] + 1]):
                    if patch[linked[link]] != count:
                        patch[linked[link]], queue[found] = count, linked[link]
                        found += 1
            done = ring
        count += 1
    for site in range(len(patch)):
        patch[site] = -1
    for number in range(count):
        patch[seeds[number]], queue[number] = number, seeds[number]
    found = count
    for at in range(len(patch)):
        for link in range(starts[queue[at]], starts[queue[at] + 1]):
            if patch[linked[link]] < 0:
                patch[linked[link]], queue[found] = patch[queue[at]], linked[link]
                found += 1
    return count
