"""What the Method view computes: an approximation, its true error, and how that converges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import shapely

import plfe
from plfe import paper
from plfe.arrays import Floats
from plfe.geometry.domain import Domain
from plfe_pipeline.dashboard.drawing.picture import ColourScale, Picture
from plfe_pipeline.dashboard.drawing.viewport import Viewport

FUNCTIONS = {
    str(function.__doc__).splitlines()[0]: function
    for function in (paper.chirp, paper.gentle, paper.front, paper.logarithm, paper.airy)
}
CURVES = {"The paper's smooth domain": "smooth_curve", "The paper's rough domain": "rough_curve"}
_CONVERGENCE_CELLS = (3, 5, 8, 12, 20, 30)
_CHECK_POINTS = 200


@dataclass(frozen=True, eq=False)
class NamedDomain:
    """A domain, the Python that makes it, and whether it lies in the paper's unit square."""

    domain: Domain
    call: str
    in_unit_square: bool = False


@cache
def paper_region(curve: str) -> NamedDomain:
    """One of the paper's two domains."""
    call = f"domain = plfe.Domain.from_curve(paper.{curve})"
    return NamedDomain(Domain.from_curve(getattr(paper, curve)), call, in_unit_square=True)


@dataclass(frozen=True)
class MethodStudy:
    """The view's settings. `tol`, where it is given, takes the place of `cells`."""

    region: NamedDomain
    function: str
    cells: int
    tol: float | None
    T: float
    N: int
    boundary: str

    def f(self, x: Floats, y: Floats) -> Floats:
        """The function, stretched over a domain that is not the paper's."""
        x0, y0, size = self._placement
        return FUNCTIONS[self.function]((x - x0) / size, (y - y0) / size)

    def calls(self) -> list[str]:
        """Python that makes the approximation `u`."""
        x0, y0, size = self._placement
        f = f"paper.{FUNCTIONS[self.function].__name__}"
        if not self.region.in_unit_square:
            f = f"lambda x, y: {f}((x - {x0}) / {size}, (y - {y0}) / {size})".replace("- -", "+ ")
        options = ", ".join(f"{name}={value!r}" for name, value in self._options.items())
        return [
            "import plfe; from plfe import paper",
            self.region.call,
            f"f = {f}",
            f"parameters = plfe.Parameters(T={self.T:g}, N={self.N})",
            f"u = plfe.approximate(f, domain, parameters=parameters,\n    {options})",
        ]

    @property
    def _options(self) -> dict[str, Any]:
        size = {"cells": self.cells} if self.tol is None else {"tol": self.tol}
        bounds = {"bounds": (0, 0, 1, 1)} if self.region.in_unit_square else {}
        return {**size, **bounds, "boundary": self.boundary}

    @property
    def _placement(self) -> tuple[float, float, float]:
        if self.region.in_unit_square:
            return 0.0, 0.0, 1.0
        # The margin keeps the domain clear of the logarithm's singularity at the origin.
        xmin, ymin, xmax, ymax = self.region.domain.bounds
        size = max(xmax - xmin, ymax - ymin) / 0.8
        digits = 3 - int(np.floor(np.log10(size)))
        return round(xmin - size / 10, digits), round(ymin - size / 10, digits), round(size, digits)

    def solve(self) -> Any:
        """The approximation."""
        parameters = plfe.Parameters(T=self.T, N=self.N)
        return plfe.approximate(self.f, self.region.domain, parameters=parameters, **self._options)

    def error(self, u: Any, x: Floats, y: Floats) -> Floats:
        """The true error of `u`; NaN outside the domain."""
        values = u(x, y)
        inside = np.isfinite(values)
        x, y = np.broadcast_arrays(x, y)
        values[inside] -= self.f(x[inside], y[inside])
        return np.abs(values)

    def largest_error(self, u: Any) -> float:
        """The largest true error on a grid of points and on the boundary."""
        domain = self.region.domain
        grid = Viewport(domain.bounds, _CHECK_POINTS, _CHECK_POINTS)
        shore = shapely.get_coordinates(domain.geometry)
        shore = shore[:: 1 + len(shore) // 5000]
        errors = [self.error(u, grid.x, grid.y[:, None]).ravel(), self.error(u, *shore.T)]
        return float(np.nanmax(np.concatenate(errors)))

    def pictures(self, u: Any, viewport: Viewport) -> list[Picture]:
        """The patches and the error, on the pixels of `viewport`."""
        pixels = viewport.within(viewport.bounds) or viewport
        x, y = pixels.x, pixels.y[:, None]
        error = self.error(u, x, y)
        return [
            Picture.of_patches(u.graph, u.graph.owner(x, y), pixels.bounds),
            Picture.of("True error |u − f|", error, pixels.bounds, ColourScale.decades(error)),
        ]

    def convergence(self, report: Callable[[float], None]) -> list[tuple[int, int, float]]:
        """K, the number of patches and the largest error, for a range of K."""
        rows: list[tuple[int, int, float]] = []
        for cells in _CONVERGENCE_CELLS:
            report(len(rows) / len(_CONVERGENCE_CELLS))
            rows.append(_measured(replace(self, cells=cells, tol=None)))
        return rows


@lru_cache(maxsize=256)
def _measured(study: MethodStudy) -> tuple[int, int, float]:
    u = study.solve()
    return study.cells, len(u.graph), study.largest_error(u)
