"""The sites of a window that are wet and joined to one of them."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage
from plfe.arrays import Bools, Floats, Ints

_TWINS = 1e-14  # Sites whose squared distance is less, in spacings, are at one place.


class MeshPatches(NamedTuple):
    """Some patches and their targets, with the part of the mesh that they need, numbered anew."""

    points: Floats
    link_starts: Ints
    linked: Ints
    windows: Ints
    measures: Floats
    target_starts: Ints  # where each patch's targets start
    targets: Floats
    anchors: Ints  # the site whose water each target is in


class Water(NamedTuple):
    place: Ints  # of each site in the window at hand, counted from 1, or 0
    body: Ints  # of each place in the window: 0 if it is dry, and −1 until it is known
    sites: Ints  # those of one body, in the window's order
    places: Floats  # where they are from the seed, in spacings


def water_scratch(patches: MeshPatches) -> Water:
    size = patches.windows.shape[1]
    body, sites = np.zeros((2, size), np.int32)
    return Water(np.zeros(len(patches.points), np.int16), body, sites, np.zeros((size, 3)))


@stage
def find_bodies(patches: MeshPatches, patch: int, wet: Bools, water: Water) -> int:
    """Number the bodies of water in a window from 1, and count them."""
    window, body, queue, count, dry = patches.windows[patch], water.body, water.sites, 0, 0
    while count < len(window) and window[count] >= 0:
        water.place[window[count]], body[count] = count + 1, -1 if wet[window[count]] else 0
        dry += not wet[window[count]]
        count += 1
    bodies = 0 if dry else 1
    for first in range(count):
        if not dry:
            body[first] = 1
        elif body[first] < 0:
            bodies += 1
            body[first], queue[0], at, found = bodies, window[first], 0, 1
            while at < found:
                for link in range(
                    patches.link_starts[queue[at]], patches.link_starts[queue[at] + 1]
                ):
                    site = patches.linked[link]
                    if body_of(patches, patch, site, water) < 0:
                        body[water.place[site] - 1], queue[found] = bodies, site
                        found += 1
                at += 1
    for rest in range(count, len(window)):
        body[rest] = 0
    return bodies


@stage
def body_of(patches: MeshPatches, patch: int, site: int, water: Water) -> int:
    """0 for a site that is dry, or that is not in the window."""
    place = water.place[site] - 1  # It may be left from another window.
    return water.body[place] if place >= 0 and patches.windows[patch, place] == site else 0


@stage
def measured(patches: MeshPatches, patch: int, points: Floats, row: int, axis: int) -> float:
    """One coordinate of a point, in the patch's own frame and measure."""
    origin, total = patches.windows[patch, 0], 0.0
    for k in range(3):
        total += patches.measures[patch, axis, k] * (points[row, k] - patches.points[origin, k])
    return total


@stage
def list_body(patches: MeshPatches, patch: int, body: int, water: Water) -> int:
    """List a body's sites and their places, and count them. Of twins, the first stands for both."""
    count, places = 0, water.places
    for at in range(patches.windows.shape[1]):
        if water.body[at] == body:
            water.sites[count] = patches.windows[patch, at]
            for axis in range(3):
                places[count, axis] = measured(
                    patches, patch, patches.points, water.sites[count], axis
                )
            twin = False
            for other in range(count):
                x, y = places[count, 0] - places[other, 0], places[count, 1] - places[other, 1]
                if x * x + y * y < _TWINS:
                    twin = twin or (places[count, 2] - places[other, 2]) ** 2 < _TWINS
            count += not twin
    return count
