"""Cutting a mesh into cores: groups of about twenty sites that are a few links across."""

from typing import NamedTuple, Self

import numpy as np

from plfe._jit.decorators import kernel, stage
from plfe.arrays import Ints
from plfe.geometry.mesh.links import Links

_CLEARED = 38  # So many sites around one seed cannot be seeds.
LARGEST_CORE = (
    32  # A node with very many links, as at a pole, must not fill a window with one core.
)


class Cores(NamedTuple):
    """Patches are numbered in the order of their seeds, so near numbers are near in space."""

    seeds: Ints  # the site in the middle of each
    patch: Ints  # of each site

    @classmethod
    def of(cls, links: Links) -> Self:
        seeds, patch, queue, sizes = (
            np.full(len(links.starts) - 1, -1, np.int32) for _ in range(4)
        )
        return cls(seeds[: _grow(links, seeds, patch, queue, sizes)].copy(), patch)


@kernel
def _grow(links: Links, seeds: Ints, patch: Ints, queue: Ints, sizes: Ints) -> int:
    """Give each site to the seed that is the fewest links away, and count the seeds."""
    count = _sow(links, seeds, patch, queue)
    for site in range(len(patch)):
        patch[site], sizes[site] = -1, 1
    for number in range(count):
        patch[seeds[number]], queue[number] = number, seeds[number]
    found, left = count, 0
    for at in range(len(patch)):
        if at == found:  # Full cores have left some sites over.
            while patch[left] >= 0:
                left += 1
            seeds[count], patch[left], queue[found] = left, count, left
            count, found = count + 1, found + 1
        own = patch[queue[at]]
        for link in range(links.starts[queue[at]], links.starts[queue[at] + 1]):
            if patch[links.sites[link]] < 0 and sizes[own] < LARGEST_CORE:
                patch[links.sites[link]], queue[found] = own, links.sites[link]
                sizes[own], found = sizes[own] + 1, found + 1
    return count


@stage
def _sow(links: Links, seeds: Ints, cleared: Ints, queue: Ints) -> int:
    """Spread seeds evenly: each is the first site that is not close to an earlier one."""
    count = 0
    for seed in range(len(cleared)):
        if cleared[seed] >= 0:
            continue
        seeds[count], queue[0], cleared[seed] = seed, seed, count
        done, found = 0, 1
        while done < found < _CLEARED:
            ring = found
            for at in range(done, ring):
                for link in range(links.starts[queue[at]], links.starts[queue[at] + 1]):
                    if cleared[links.sites[link]] != count:
                        cleared[links.sites[link]], queue[found] = count, links.sites[link]
                        found += 1
            done = ring
        count += 1
    return count
