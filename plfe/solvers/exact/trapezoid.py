"""Patches with one curved side: the line-by-line transfer, with or without a smooth cover."""

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.solvers.exact.rectangle import ExactReferences, evaluation, fit_rectangles


def fit_trapezoids(
    lines: Floats, even_along: Bools, references: ExactReferences, stretch: Floats | None = None
) -> Floats:
    """Z from lines (patches, m, m) that are sampled on crowded nodes, from base to boundary.

    The direct solver's second coordinate is the share of each line's own length. Under a smooth
    cover, which is `stretch` (patches, m) times as high as each line, it is the share of that.
    """
    even = np.column_stack([even_along, np.ones_like(even_along)])
    return fit_rectangles(transfer(lines, references, stretch), even, references)


def transfer(lines: Floats, references: ExactReferences, stretch: Floats | None = None) -> Floats:
    """Move lines to even nodes from the base to the boundary, or on to the cover.

    The paper completes the value on the cover by making the longer line as nearly orthogonal as it
    can be to its discarded singular vectors. The minimum is where the fit of the known nodes
    passes, and a node added on a fit leaves the fit as it was. So the one shared SVD completes
    every line, and none needs an SVD of its own.
    """
    targets = references.even_nodes
    if stretch is not None:
        targets = (targets + 1) * stretch[..., None] - 1
    coefficients = lines @ references.crowded.left
    return (evaluation(references.crowded, targets) @ coefficients[..., None])[..., 0]
