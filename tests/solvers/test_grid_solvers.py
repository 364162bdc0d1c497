"""The kernels that choose spectra and complete coasts, beside the same statistics done densely."""

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt, gaussian_filter

from plfe.gridded.block import Block, Request, prepared_batches
from plfe.gridded.patch_plans import plan_patches
from plfe.patches.grid.axis import TIGHT, Axis
from plfe.patches.grid.lattice import BLANK, COAST, KIND, ROW
from plfe.reference.catalogue import build_catalogue
from plfe.reference.covariance_mixtures import MAY_BE_SMOOTH, ROUGH
from plfe.reference.line_fits import PERIOD
from plfe.reference.priors import Prior, least_cross_smoothness
from plfe.solvers.coast.lag_tables import NUGGET

SIZE, SLICES = 49, 11


def rough_slices(seed):
    """Red noise, from nearly white to fairly smooth, and unlike along its two axes."""
    noise = np.random.default_rng(seed).normal(size=(SLICES, SIZE, SIZE))
    widths = np.linspace(0.3, 0.75, SLICES)
    return np.stack(
        [
            gaussian_filter(each, (width, 1.05 - width)) + red * gaussian_filter(each, 2)
            for each, width, red in zip(noise, widths, np.geomspace(3, 60, SLICES), strict=True)
        ]
    )


def solved(values, x=None):
    block, nodes = Block(values, Axis(SIZE), x or Axis(SIZE)), np.arange(float(SIZE))
    (plan,) = plan_patches(block, nodes, nodes, 0, tensor=True)
    (prepared,) = prepared_batches(block, plan.strips, plan.patches, build_catalogue(), Request())
    return prepared


def deviance(covariance, lines):
    """−2·log-likelihood of some lines with a free mean and a common variance, and their weights."""
    inverse, ones = np.linalg.inv(covariance), np.ones(len(covariance))
    means = lines @ inverse @ ones / (ones @ inverse @ ones)
    weights = (lines - means[:, None]) @ inverse
    energy = np.sum(weights * (lines - means[:, None]))
    determinant = np.linalg.slogdet(covariance)[1] + np.log(ones @ inverse @ ones)
    return (len(ones) - 1) * np.log(energy) + determinant, means, weights


def likeliest(spectra, lines, least=0):
    lags = np.subtract.outer(*[np.arange(lines.shape[1])] * 2)

    def score(spectrum):
        weights = spectrum.weights(PERIOD)[1:]
        waves = np.cos(2 * np.pi * lags[..., None] * np.arange(1, len(weights) + 1) / PERIOD)
        return deviance(waves @ weights, lines)[0] if spectrum.nu >= least else np.inf

    return int(np.argmin([*map(score, spectra)]))


def test_each_window_of_each_slice_takes_its_likeliest_spectra():
    values = rough_slices(0)
    values[:, :4, :4] = np.nan  # It makes windows of all three sizes.
    prepared, spectra, seen = solved(values), Prior().line_spectra(25)[0], set()
    table, (y, x) = prepared.patches.table, (side.strip for side in prepared.sides)
    for patch in np.flatnonzero(table[:, KIND] != BLANK)[::3]:
        level, (row, column) = min(table[patch, KIND], TIGHT), table[patch, ROW:]
        top, left, nodes = y.window[level, row], x.window[level, column], y.nodes[level]
        for layer in range(0, SLICES, 2):
            window = values[layer, top : top + nodes, left : left + nodes]
            if table[patch, KIND] == COAST:
                window = prepared.completion.values[prepared.completion.slot[patch] + layer]
            lines = [each[: nodes - (nodes > 13)] for each in (window.T, window)]
            first = [likeliest(spectra, each) for each in lines]
            least = [least_cross_smoothness(spectra[other]) for other in first[::-1]]
            expected = [likeliest(spectra, *pair) for pair in zip(lines, least, strict=True)]
            chosen = prepared.spectra.spectra[prepared.spectra.first[patch] + layer]
            assert chosen.tolist() == expected
            seen |= {*expected}
    assert len(seen) > 4


@pytest.mark.parametrize("even", [True, False])
def test_a_coast_is_completed_by_a_blend_of_ordinary_krigings(even):
    values, (j, i) = rough_slices(1), np.indices((SIZE, SIZE))
    values[:, (np.hypot(j - 20, i - 26) < 7.5) | (i < 4 + 3 * np.sin(j / 3))] = np.nan
    steps = np.ones(SIZE + 64) if even else 1 + 0.5 * (np.arange(SIZE + 64) % 3 == 0)
    prepared = solved(values, Axis(SIZE, positions=None if even else np.cumsum(steps)))
    table, completion = prepared.patches.table, prepared.completion
    covariances, compared = build_catalogue().covariances, 0
    for patch in np.flatnonzero(table[:, KIND] == COAST):
        water = (prepared.patches.water[patch][:, None] >> np.arange(13) & 1) > 0
        near = water & (distance_transform_edt(water) <= 3)
        if near.sum() < 24:
            continue
        left = prepared.sides[1].strip.window[TIGHT, table[patch, ROW + 1]]
        along = np.cumsum(steps)[left + 32 : left + 45]
        places = np.stack(np.meshgrid(np.arange(13), along * 12 / np.ptp(along), indexing="ij"), -1)
        squares = ((places[:, :, None] - places[near]) ** 2).sum(-1)
        gaussians = np.exp(-squares[..., None] / (2 * covariances.widths**2))
        kernels = np.moveaxis(gaussians @ covariances.mixture[ROUGH], -1, 0)[: MAY_BE_SMOOTH + 1]
        nugget = NUGGET * np.eye(near.sum())
        for window in completion.values[completion.slot[patch] :][:SLICES]:
            fits = [deviance(kernel[near] + nugget, window[near][None]) for kernel in kernels]
            scores = [fit[0] for fit in fits] + covariances.penalty[ROUGH, : len(fits)]
            shares = (np.exp((scores.min() - scores) / 8) - 1e-3).clip(0)
            each = [m + k[~water] @ w[0] for k, (_, m, w) in zip(kernels, fits, strict=True)]
            if scores.argmin() != MAY_BE_SMOOTH:
                np.testing.assert_allclose(window[~water], shares @ each / shares.sum(), atol=1e-5)
                compared += 1
    assert compared > 100
