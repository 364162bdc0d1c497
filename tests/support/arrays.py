"""The gridded numerics on a whole plain array."""

import numpy as np

from plfe.gridded.evaluate import Block, Request, evaluate_grid, evaluate_points
from plfe.patches.grid.axis import Axis
from plfe.reference.catalogue import build_catalogue


def _call(evaluate, values, ty, tx, axes=None, out=None, **options):
    request = Request(**options)
    layers = values if values.ndim == 3 else values[None]
    block = Block(layers, *(axes or map(Axis, layers.shape[1:])))
    return evaluate(block, ty, tx, build_catalogue(request.prior), request, out).squeeze()


def on_grid(values, ty, tx, **options):
    return _call(evaluate_grid, values, ty, tx, **options)


def on_points(values, ty, tx, **options):
    return _call(evaluate_points, values, ty, tx, **options)


def finer(size, refine=4):
    return np.arange((size - 1) * refine + 1) / refine


def refined(values, refine=4, **options):
    return on_grid(values, *(finer(size, refine) for size in values.shape[-2:]), **options)


def sampled(function, shape, refine=1):
    return function(finer(shape[1], refine), finer(shape[0], refine)[:, None])


def ragged_sea(shape, seed, land=0.35):
    """A rough field, with coasts, lakes and specks of land."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(seed)
    depth = gaussian_filter(rng.normal(size=shape), 2.5) + 0.03 * rng.normal(size=shape)
    values = gaussian_filter(rng.normal(size=shape), 1) + 0.05 * rng.normal(size=shape)
    return np.where(depth > np.quantile(depth, land), values, np.nan)
