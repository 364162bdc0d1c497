"""Zhao and Wang's experiments, run through plfe's scan and solvers, and their figures."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import plfe
from plfe import paper
from plfe.arrays import Floats
from plfe.functions.sampler import Function
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.scan import scan_cells
from plfe.patches.exact.windows import CoverGaps

UNIT_SQUARE = (0, 0, 1, 1)
KINDS = ("rect", "left", "right", "top", "bottom")
CURVES = {"smooth": paper.smooth_curve, "rough": paper.rough_curve}

LEAST_T = {1: 5.5, 1.2: 3.9, 1.5: 2.9, 2: 2.2, 4: 1.2}
LEAST_N = {1.2: 58, 1.5: 27, 2: 17, 3: 13, 4: 10, 6: 9}
SPLIT_ERRORS = {"u1": (6.46e-7, 3.42e-12), "u2": (5.41e-8, 6.16e-13)}
COVER_ERRORS = (3.42e-2, 3.65e-6, 8.95e-13)
WITHOUT_COVER, WITH_COVER = 3.609e-5, 1.298e-10
HARD_ERRORS = {"front": 1.447e-9, "logarithm": 4.445e-9, "chirp": 1.099e-9, "airy": 1.618e-10}
#: By domain and K: the patches, then for each of KINDS the largest and the mean of their errors.
PARTITIONS = {
    ("smooth", 5): (14, [np.nan, 3.91e-11, 2.81e-7, 1.42e-8, 6.48e-12],
                    [np.nan, 1.72e-11, 9.38e-8, 4.20e-9, 4.80e-12]),
    ("smooth", 10): (40, [4.66e-13, 1.07e-9, 2.90e-12, 8.84e-10, 2.70e-12],
                     [2.04e-13, 1.36e-10, 2.59e-12, 1.27e-10, 1.42e-12]),
    ("smooth", 15): (92, [7.40e-13, 2.28e-12, 3.05e-12, 4.29e-12, 2.92e-12],
                     [1.96e-13, 1.35e-12, 2.32e-12, 2.06e-12, 1.90e-12]),
    ("smooth", 20): (170, [7.83e-13, 7.99e-13, 5.79e-12, 4.19e-12, 1.43e-12],
                     [1.91e-13, 3.95e-13, 3.16e-12, 1.59e-12, 7.08e-13]),
    ("rough", 5): (14, [np.nan, 5.34e-11, 7.34e-12, 2.50e-11, 1.90e-10],
                   [np.nan, 4.56e-11, 3.46e-12, 6.57e-12, 1.05e-10]),
    ("rough", 10): (40, [4.66e-13, 4.06e-11, 6.58e-12, 2.11e-12, 2.02e-10],
                    [2.04e-13, 1.48e-11, 4.09e-12, 1.13e-12, 7.64e-11]),
    ("rough", 15): (93, [7.40e-13, 2.27e-10, 4.06e-12, 6.69e-12, 1.03e-10],
                    [1.99e-13, 5.30e-11, 2.60e-12, 1.89e-12, 3.37e-11]),
    ("rough", 20): (173, [7.83e-13, 4.64e-12, 2.66e-10, 5.31e-11, 3.49e-12],
                    [1.90e-13, 1.34e-12, 7.44e-11, 2.08e-11, 2.04e-12]),
}  # fmt: skip


def u1(x: Floats, y: Floats) -> Floats:
    return np.sin(x * y / 2) / (1 + y**2 / 4)


def u2(x: Floats, y: Floats) -> Floats:
    return np.cos(1.45 * x) * np.sin(1.37 * y)


def smooth_side(x: Floats) -> Floats:
    return 1 + 0.5 * x**2 + 0.2 * np.cos(np.pi * x + 0.3)


def rough_side(x: Floats) -> Floats:
    """The paper does not give its rough side. This is its smooth one with its domain's ripples."""
    return smooth_side(x) + paper.ripples(np.pi * x)


def wave_error(parameters: plfe.Parameters, frequency: float) -> float:
    """The error for exp(iω(x + y)) on one square patch with the paper's evenly spaced nodes."""
    graph = plfe.partition(plfe.Domain.box(*UNIT_SQUARE), cells=1)

    def wave(x: Floats, y: Floats) -> Floats:
        return np.exp(1j * frequency * (x + y))

    u = plfe.approximate(wave, _with_even_nodes(graph), parameters=parameters)
    x, y = np.linspace(0, 1, 241)[None], np.linspace(0, 1, 241)[:, None]
    values = np.empty((y.size, x.size), complex)
    u.piecewise.fill(x, y, values)
    return float(np.abs(values - wave(x, y)).max())


def least_extension(gamma: float) -> float:
    """The first T, in tenths, at which 64 modes reach 1e-12 for ω = 10."""
    tried = np.arange(11, 71) / 10
    return _first(tried, lambda t: wave_error(plfe.Parameters(t, gamma, 64), 10) <= 1e-12)


def least_order(extension: float) -> float:
    """The first N that reaches 1e-13 for ω = 1, with ample oversampling."""
    return _first(range(4, 100), lambda n: wave_error(plfe.Parameters(extension, 4, n), 1) <= 1e-13)


def trapezoid_error(f: Function, side: Callable[..., Floats], patches: int, solver: str) -> float:
    """The error on 0 ≤ y ≤ side(x), |x| ≤ 1, as one top patch or several side by side."""

    def outline(t: Floats) -> tuple[Floats, Floats]:
        corners = np.linspace(0, 2 * np.pi, 5)
        x = np.interp(t, corners, [-1, 1, 1, -1, -1])
        return x, side(x) * np.interp(t, corners, [0, 0, 1, 1, 0])

    domain = plfe.Domain.from_curve(outline)
    background = BackgroundGrid(domain.bounds, (patches, 1))
    cells = background.cells_over(np.array(domain.bounds))
    # However wide the cover's gap, so that no patch is left to the cut solver.
    graph = scan_cells(domain, background, cells, CoverGaps(np.inf, np.inf))
    if graph.counts()["top"] != patches:
        raise RuntimeError(f"The scan gave {graph}.")
    u = plfe.approximate(f, _with_even_nodes(graph), boundary=solver)
    x = np.linspace(-1, 1, 241)
    y = side(x) * np.linspace(0, 1, 121)[:, None]
    return float(np.abs(u(x, y) - f(x, y)).max())


@dataclass(frozen=True)
class Measured:
    samples: int
    kinds: Floats  # the name of each patch's kind
    errors: Floats  # the largest in each patch

    def of_kind(self, kind: str) -> Floats:
        errors = self.errors[self.kinds == kind]
        return errors if len(errors) else np.array([np.nan])


def measure(f: Function, curve: str, cells: int, boundary: str = "auto") -> Measured:
    """The errors at random points of one of the paper's domains, and on its boundary."""
    domain, x, y = domain_and_points(curve)
    counts = []

    def counted(x: Floats, y: Floats) -> Floats:
        counts.append(x.size)
        return f(x, y)

    u = plfe.approximate(counted, domain, cells=cells, bounds=UNIT_SQUARE, boundary=boundary)
    errors = np.zeros(len(u.graph))
    np.maximum.at(errors, u.graph.owner(x, y), np.abs(u(x, y) - f(x, y)))
    return Measured(sum(counts), np.array(u.graph.kind_names)[u.graph.kind], errors)


@cache
def domain_and_points(curve: str) -> tuple[plfe.Domain, Floats, Floats]:
    domain, random = plfe.Domain.from_curve(CURVES[curve]), np.random.default_rng(0)
    points = random.random((2, 300_000))
    shore = CURVES[curve](random.uniform(0, 2 * np.pi, 30_000))
    x, y = np.hstack([points[:, domain.contains(*points)], shore])
    return domain, x, y


def _with_even_nodes(graph: DomainGraph) -> DomainGraph:
    return replace(graph, even=np.ones_like(graph.even))


def _first(candidates: Iterable[float], passes: Callable[..., bool]) -> float:
    return next((candidate for candidate in candidates if passes(candidate)), np.nan)
