"""An invented ocean whose truth is known everywhere: a coast, islands and drifting eddies.

Every field is a short sum of products f(x)·g(y), so that a grid of any size costs one thin
matrix product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats
from plfe.errors import InputError

_EARTH_RADIUS = 6_371_000.0
_EDDY_FAMILIES = 56
_POINTS_AT_ONCE = 20_000

Factor = Callable[[Floats], Floats]  # n positions -> (n, terms)


@dataclass(frozen=True)
class Ocean:
    """The ocean that suits a grid of `shape` (latitudes, longitudes) over `bounds`.

    The coast keeps its outline at every size. The eddies are always a few nodes wide, so a large
    ocean has more of them and is as hard to interpolate as a small one.

    Methods take longitudes and latitudes in degrees, and broadcast them. A row of longitudes with
    a column of latitudes is the fast case.
    """

    shape: tuple[int, int] = (97, 129)
    seed: int = 0
    bounds: ClassVar[tuple[float, float, float, float]] = (-52.0, 18.0, -20.0, 42.0)

    def __post_init__(self) -> None:
        sizes = np.asarray(self.shape)
        if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 2:
            raise InputError(f"shape must be two whole numbers of at least 2, not {self.shape!r}.")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {self.seed!r}.")

    @property
    def lon(self) -> Floats:
        """The grid's longitudes."""
        return np.linspace(self.bounds[0], self.bounds[2], self.shape[1])

    @property
    def lat(self) -> Floats:
        """The grid's latitudes."""
        return np.linspace(self.bounds[1], self.bounds[3], self.shape[0])

    def height(self, lon: ArrayLike, lat: ArrayLike, day: float = 0.0) -> Floats:
        """Sea-surface height in metres. It goes on smoothly under the land."""
        u, v = self._unit(lon, lat)
        return self._eddy_sum(u, v, day) + 0.25 * np.cos(np.pi * v)

    def slope(self, lon: ArrayLike, lat: ArrayLike, day: float = 0.0) -> tuple[Floats, Floats]:
        """The eastward and northward derivatives of `height`, per metre."""
        u, v = self._unit(lon, lat)
        d_du = self._eddy_sum(u, v, day, along="x")
        d_dv = self._eddy_sum(u, v, day, along="y") - 0.25 * np.pi * np.sin(np.pi * v)
        west, south, east, north = np.radians(self.bounds) * _EARTH_RADIUS
        return d_du / ((east - west) * np.cos(np.radians(lat))), d_dv / (north - south)

    def temperature(
        self, lon: ArrayLike, lat: ArrayLike, day: float = 0.0, depth: float = 0.0
    ) -> Floats:
        """Degrees Celsius at `depth` metres: warm in the south, and where the surface is high."""
        surface = 20.0 - 8.0 * self._unit(lon, lat)[1] + 5.0 * self.height(lon, lat, day)
        return 4.0 + surface * np.exp(-depth / 700.0)

    def wet(self, lon: ArrayLike, lat: ArrayLike, depth: float = 0.0) -> Bools:
        """Where there is water at `depth` metres. The land widens with depth."""
        u, v = self._unit(lon, lat)
        mainland = 0.16 + 0.07 * np.sin(5.0 * v + 0.6 + self.seed) + 0.22 * v**5 - u
        ripples = _sum_of_products(*self._ripples, u, v)
        islands = _sum_of_products(*self._islands, u, v) - 0.05
        return np.maximum(mainland, islands) + ripples < -depth / 40_000.0

    def _unit(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        west, south, east, north = self.bounds
        u = (np.asarray(lon, dtype=float) - west) / (east - west)
        return u, (np.asarray(lat, dtype=float) - south) / (north - south)

    def _eddy_sum(self, u: Floats, v: Floats, day: float, along: str = "") -> Floats:
        amplitude, radius, period, start, drift = self._eddies
        cells = np.array(self.shape[::-1])[:, None] - 1
        centre, radius, period = np.stack([start + drift * day, radius, period]) / cells
        x, y = (
            partial(_bump_train, centre[i], radius[i], period[i], along == name)
            for i, name in enumerate("xy")
        )
        return _sum_of_products(lambda t: x(t) * amplitude, y, u, v)

    @cached_property
    def _eddies(self) -> tuple[Any, ...]:
        """Families of eddies, in nodes. Each repeats with its own period, so the sum never does."""
        rng = np.random.default_rng([self.seed, 0])
        both = (2, _EDDY_FAMILIES)
        size = rng.uniform(1.7, 4.5, _EDDY_FAMILIES)
        amplitude = 0.09 * size * rng.uniform(0.6, 1.2, size.size) * (-1) ** np.arange(size.size)
        period = rng.uniform(70.0, 110.0, both)
        drift = rng.normal([[-0.25], [0.0]], 0.08, both)  # westward, as real ones do
        radius = size * rng.uniform(0.85, 1.15, both)
        return amplitude, radius, period, period * rng.random(both), drift

    @cached_property
    def _islands(self) -> tuple[Factor, Factor]:
        rng = np.random.default_rng([self.seed, 1])
        u = np.array([0.42, 0.50, 0.56, 0.74, 0.84, 0.66]) + rng.uniform(-0.02, 0.02, 6)
        v = np.array([0.24, 0.33, 0.18, 0.70, 0.30, 0.82]) + rng.uniform(-0.03, 0.03, 6)
        radius = np.array([0.030, 0.016, 0.013, 0.050, 0.022, 0.016])
        return (
            lambda t: 0.12 * np.exp(-0.5 * ((t[:, None] - u) / radius) ** 2),
            lambda t: np.exp(-0.5 * ((t[:, None] - v) / (1.3 * radius)) ** 2),
        )

    @cached_property
    def _ripples(self) -> tuple[Factor, Factor]:
        """Bays and capes at every scale down to a few nodes."""
        octaves = max(1, int(np.log2(max(self.shape) / 16)))
        draws = np.random.default_rng([self.seed, 2]).random((3 * octaves, 4)).T
        scale = 2.0 ** (np.arange(3 * octaves) // 3)
        kx, ky = 2 * np.pi * scale * (2.5 + 3.0 * draws[:2])
        phase_x, phase_y = 2 * np.pi * draws[2:]
        return (
            lambda t: 0.011 / scale**0.9 * np.sin(kx * t[:, None] + phase_x),
            lambda t: np.sin(ky * t[:, None] + phase_y),
        )

    def __reduce__(self) -> tuple[type, tuple]:
        # The seed rebuilds the cached draws, so a task carries three numbers.
        return type(self), (self.shape, self.seed)


def _bump_train(centre: Floats, radius: Floats, period: Floats, slope: bool, t: Floats) -> Floats:
    """Analytic, nearly Gaussian bumps that repeat with `period`, or their derivative."""
    angle = np.pi * (t[:, None] - centre) / period
    sharpness = 0.5 * (period / (np.pi * radius)) ** 2
    # The floor is far below rounding, and keeps slow subnormal numbers out of the products.
    bump = np.exp(np.maximum(-sharpness * np.sin(angle) ** 2, -200.0))
    return bump * (-sharpness * np.pi / period * np.sin(2 * angle)) if slope else bump


def _sum_of_products(along_x: Factor, along_y: Factor, u: Floats, v: Floats) -> Floats:
    if v.ndim == 2 and v.shape[1] == 1 and u.shape in {(u.size,), (1, u.size)}:
        return along_y(v.ravel()) @ along_x(u.ravel()).T
    shape = np.broadcast_shapes(u.shape, v.shape)
    u, v = (np.broadcast_to(t, shape).ravel() for t in (u, v))
    total = np.empty(u.size)
    for start in range(0, u.size, _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        total[part] = np.einsum("nk,nk->n", along_x(u[part]), along_y(v[part]))
    return total.reshape(shape)


def plane_waves(resolution: float, seed: int = 0) -> Callable[[ArrayLike, ArrayLike], Floats]:
    """f(x, y): waves of wavelength `resolution` in random directions, of amplitude 1 together."""
    angles, phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 8))
    along_x, along_y = 2 * np.pi / resolution * np.array([np.cos(angles), np.sin(angles)])

    def waves(x: ArrayLike, y: ArrayLike) -> Floats:
        each = zip(along_x, along_y, phases, strict=True)
        parts = (np.cos(a * np.asarray(x) + b * np.asarray(y) + phase) for a, b, phase in each)
        return np.asarray(sum(parts)) / len(phases)

    return waves
