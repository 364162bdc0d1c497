"""The Gaussian correlation and the localisation taper, as functions of scaled distance."""

import numpy as np

from plfe.arrays import Floats


def gaussian(distance: Floats) -> Floats:
    # The cap keeps the products in a factorisation clear of subnormal numbers, which are slow.
    return np.exp(-0.5 * np.minimum(distance * distance, 200.0))


def gaspari_cohn(distance: Floats) -> Floats:
    """The fifth-order taper of Gaspari and Cohn (1999), which reaches zero at distance 1."""
    taper = np.zeros_like(distance)
    inside = distance < 1
    z = 2 * distance[inside]
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Factored, so that it cannot round below zero where it vanishes.
    far = np.square(np.square(2 - z)) * (z * (z + 2) - 1 / 2) / (12 * np.maximum(z, 1))
    taper[inside] = np.where(z <= 1, near, far)
    return taper
