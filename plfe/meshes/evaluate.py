"""The values of a mesh's fits at targets, with their derivatives and errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Bools, Floats, Ints, sorted_distinct
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.geometry.surfaces import length
from plfe.meshes.part import MeshPart
from plfe.reference.priors import PriorOption
from plfe.reference.radial_covariances import radial_covariances
from plfe.solvers.mesh.fits import fit_patches

# Differences of the fourth order, in spacings. They are as exact as the fit.
_STEP = 1 / 16
_STEPS, _SHARES = np.array([1, -1, 2, -2]), np.array([8, -8, -1, 1]) / 12
_BLOCK = 2048
_ON_SITE = 1e-9  # in spacings


def evaluate_mesh(
    part: MeshPart, values: Floats, quantities: tuple[str, ...], prior: PriorOption, out: Floats
) -> None:
    """Fill `out` (quantities, slices, targets) from `values` (slices, values read).

    Derivatives are eastward and northward per radian on a sphere, and along x and y in a plane.
    """
    values, out[...] = part.at_sites(values), np.nan
    served = [(layers, part.served_by(wet)) for layers, wet in _masks(np.isfinite(values).T)]
    keys = [np.flatnonzero(sites >= 0) * len(values) + sites[sites >= 0] for _, sites in served]
    # A target may be served by one site in some slices, and by another in the rest.
    pairs = keys[0] if len(keys) == 1 else sorted_distinct(np.concatenate(keys))
    targets, sites = np.divmod(pairs, len(values))
    if not len(targets):
        return
    fitted = _quantities(part, values, part.places(targets, sites), sites, quantities, prior)
    for (layers, _), own in zip(served, keys, strict=True):
        rows = np.searchsorted(pairs, own)
        for quantity, found in zip(out, fitted, strict=True):
            for first in range(0, len(rows), _BLOCK):  # A block is turned within the cache.
                some = rows[first : first + _BLOCK]
                quantity[layers[:, None], targets[some]] = found.take(some, axis=0).T[layers]


def nearest_on_mesh(part: MeshPart, values: NDArray[Any], wet: Bools, out: NDArray[Any]) -> None:
    """Set the targets of `out` (slices, targets) that a wet site serves to that site's value."""
    starts = np.arange(values.shape[1]) if part.repeats is None else part.repeats
    for layers, mask in _masks(wet):
        # Of a site's several values, the first that is wet.
        first = np.minimum.reduceat(np.where(mask, np.arange(len(mask)), len(mask)), starts)
        sites = part.served_by(first < len(mask))
        out[np.ix_(layers, np.flatnonzero(sites >= 0))] = values[layers][
            :, first[sites[sites >= 0]]
        ]


def _masks(wet: Bools) -> Iterator[tuple[Ints, Bools]]:
    """Each different mask, with the slices that have it."""
    alike: dict[bytes, list[int]] = {}
    for layer, bits in enumerate(np.packbits(wet, axis=1)):
        alike.setdefault(bits.tobytes(), []).append(layer)
    return ((np.array(layers), wet[layers[0]]) for layers in alike.values())


def _quantities(
    part: MeshPart,
    values: Floats,
    places: Floats,
    sites: Ints,
    quantities: tuple[str, ...],
    prior: PriorOption,
) -> list[Floats]:
    """Each as (places, slices)."""
    measures, found = part.measures[part.patch[sites]], {}
    if "value" in quantities or "error" in quantities:
        fitted = _fitted(part, values, places, sites, prior, "error" in quantities)
        on_site = length(np.einsum("tab,tb->ta", measures, places - part.points[sites])) < _ON_SITE
        fitted[0, on_site], fitted[1:, on_site] = values[sites[on_site]], 0
        found = dict(zip(("value", "error"), fitted, strict=False))
    if "d_dx" in quantities or "d_dy" in quantities:
        axes = tangent_axes(places, part.spherical)[:, :2]
        steps = _STEP / length(np.einsum("tab,tdb->tda", measures, axes))
        around = places[:, None, None] + (axes * steps[..., None])[:, :, None] * _STEPS[:, None]
        around = around / length(around)[..., None] if part.spherical else around
        fitted = _fitted(part, values, around.reshape(-1, 3), np.repeat(sites, 8), prior, False)
        slopes = np.einsum("tdks,k->dts", fitted.reshape(len(sites), 2, 4, -1), _SHARES)
        found |= dict(zip(("d_dx", "d_dy"), slopes / steps.T[..., None], strict=True))
    return [found[name] for name in quantities]


def _fitted(
    part: MeshPart, values: Floats, places: Floats, sites: Ints, prior: PriorOption, error: bool
) -> Floats:
    if part.spherical:  # Every longitude then names the same pole, to the last bit.
        places = np.where(np.abs(places) < 1e-15, 0, places)
    patches, order = part.patches_for(places, sites)
    fitted = fit_patches(patches, values, radial_covariances(prior), error)[0]
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return fitted.take(back, axis=1)
