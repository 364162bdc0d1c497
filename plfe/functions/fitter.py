"""Each kind of patch in turn: sample f, call the kind's solver, and test the result."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.functions.chebyshev_tables import ChebyshevTables, conversions
from plfe.functions.patch_fits import PatchFits
from plfe.functions.sampler import Sampler
from plfe.geometry.clipping import pieces_in
from plfe.geometry.ragged import offsets
from plfe.geometry.sample_points import scatter
from plfe.patches.exact import local_frames
from plfe.patches.exact.background_grid import grown
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.local_frames import SIDE_TERMS
from plfe.reference.chebyshev_series import chebyshev_fit, chebyshev_points, series_at
from plfe.solvers.exact import cut
from plfe.solvers.exact.rectangle import ExactReferences, fit_rectangles
from plfe.solvers.exact.trapezoid import fit_trapezoids

#: Where a patch is tested, from 0 to 1: off every node, unevenly, and close to the ends.
_TESTS = np.array([0.0002, 0.011, 0.07, 0.195, 0.355, 0.525, 0.69, 0.86, 0.987, 0.9997])
#: A cut patch's points: in its window, then in its own piece, which may be a small part of that.
_IN_WINDOW, _IN_PIECE, _CUT_TESTS = 700, 200, 200
_BATCH_SAMPLES = 2**17


@dataclass(frozen=True)
class _TestPoints:
    """f at points that are left out of the fits. Patch k's are at starts[k]:starts[k + 1]."""

    starts: Ints
    x: Floats
    y: Floats
    truth: Floats


class Fitter:
    """Fits patches. None depends on another, so any of them may go to any task."""

    def __init__(
        self, sample: Sampler, references: ExactReferences, boundary: str = "auto"
    ) -> None:
        self.sample, self.references, self.boundary = sample, references, boundary
        self.conversion = conversions(references)

    def __call__(self, graph: DomainGraph) -> PatchFits:
        count, size = len(graph), self.conversion.shape[2]
        fits = PatchFits(
            *(np.zeros((count, *shape)) for shape in ((), (size, size), (SIDE_TERMS,), ()))
        )
        at_once = _BATCH_SAMPLES // len(self.references.crowded_nodes) ** 2
        for kinds, solve, batch in (
            ([local_frames.RECT], self._rectangles, max(at_once, 1)),
            (local_frames.CURVED, self._trapezoids, max(at_once // 4, 1)),
            ([local_frames.CUT], self._cuts, 128),
        ):
            of_kind = np.flatnonzero(np.isin(graph.kind, kinds))
            for first in range(0, len(of_kind), batch):
                rows = of_kind[first : first + batch]
                found = solve(graph.take(rows))
                if np.iscomplexobj(found.mean) and not np.iscomplexobj(fits.mean):
                    mean, z = (a.astype(complex) for a in (fits.mean, fits.coefficients))
                    fits = replace(fits, mean=mean, coefficients=z)
                for name, column in vars(fits).items():
                    column[rows] = getattr(found, name)
        return fits

    def _rectangles(self, graph: DomainGraph) -> PatchFits:
        frame, references = graph.frames, self.references
        along, up = references.nodes(graph.even[:, 0]), references.nodes(graph.even[:, 1])
        heights = (frame.depth * (up + 1) / 2)[:, None]
        mean, values = _centred(self.sample(*frame.to_plane(along, heights)))
        tests = self._tests_on_lines(graph, curved=False)
        return self._tested(
            graph, tests, mean, fit_rectangles(values, graph.even, references), frame.depth
        )

    def _trapezoids(self, graph: DomainGraph) -> PatchFits:
        """Both solvers read the same samples, so "auto" can try both and keep the better."""
        frame, boundary, even = graph.frames, graph.domain.boundary, graph.even[:, 0]
        along = self.references.nodes(even)
        lengths = frame.line_lengths(boundary, along)
        heights = lengths[..., None] * (self.references.crowded_nodes + 1) / 2
        mean, lines = _centred(self.sample(*frame.to_plane(along, heights)))
        tests, found = self._tests_on_lines(graph, curved=True), []
        if self.boundary != "direct":
            stretch = series_at(graph.cover, along) / lengths
            covered = fit_trapezoids(lines, even, self.references, stretch)
            found.append(self._tested(graph, tests, mean, covered, graph.cover))
        if self.boundary != "cover":
            probed = frame.line_lengths(boundary, chebyshev_points(SIDE_TERMS)[None])
            # One product for each patch, so that no digit depends on which share a task.
            side = (probed[:, None] @ chebyshev_fit(SIDE_TERMS).T)[:, 0]
            direct = fit_trapezoids(lines, even, self.references)
            found.append(self._tested(graph, tests, mean, direct, side))
        if len(found) == 1:
            return found[0]
        use_direct = graph.smooth & (found[1].error <= found[0].error)
        return PatchFits.join(found).take(np.arange(len(graph)) + len(graph) * use_direct)

    def _cuts(self, graph: DomainGraph) -> PatchFits:
        fitted_on, tested_on = _cut_points(graph)
        points = np.concatenate(fitted_on + tested_on)
        starts = offsets(np.array([len(some) for some in fitted_on + tested_on]))
        values, frame, means, coefficients = self.sample(*points.T), graph.frames, [], []
        for row, at in enumerate(fitted_on):
            (along,), (height,) = frame[np.array([row])].to_local(*at.T[:, None])
            (mean,), ((known,),) = _centred(values[None, None, starts[row] : starts[row + 1]])
            means.append(mean)
            coefficients.append(cut.fit_cut(along, 2 * height / frame.depth[row] - 1, known))
        held_out = slice(starts[len(graph)], None)
        x, y = points[held_out].T.copy()
        tests = _TestPoints(starts[len(graph) :] - held_out.start, x, y, values[held_out])
        return self._tested(graph, tests, np.array(means), np.array(coefficients), frame.depth)

    def _tests_on_lines(self, graph: DomainGraph, curved: bool) -> _TestPoints:
        frame, boundary = graph.frames, graph.domain.boundary
        core = grown(graph.core, -local_frames.INSET * boundary.tolerance)
        along, height = (np.sort(ends) for ends in frame.to_local(core[:, ::2], core[:, 1::2]))
        along, height = along[:, :1] + np.diff(along) * _TESTS, height[:, None]
        if curved:
            height = np.minimum(height, frame.line_lengths(boundary, along)[..., None])
        x, y = frame.to_plane(along, height[..., :1] + np.diff(height) * _TESTS)
        starts = len(_TESTS) ** 2 * np.arange(len(graph) + 1)
        return _TestPoints(starts, x.ravel(), y.ravel(), self.sample(x, y).ravel())

    def _tested(
        self,
        graph: DomainGraph,
        tests: _TestPoints,
        mean: Floats,
        coefficients: Floats,
        side: Floats,
    ) -> PatchFits:
        """Fits with their errors, measured through the very code that users' points go through."""
        lack = self.conversion.shape[2] - coefficients.shape[1]
        fits = PatchFits(
            mean=mean,
            coefficients=np.pad(coefficients, ((0, 0), (0, lack), (0, lack))),
            side=np.pad(side, ((0, 0), (0, SIDE_TERMS - side.shape[1]))),
            error=np.zeros(len(graph)),
        )
        fitted = np.empty(len(tests.x), dtype=mean.dtype)
        tables = ChebyshevTables.of(graph, fits, self.conversion)
        tables.at(tests.starts, np.arange(len(fitted)), tests.x, tests.y, fitted)
        return replace(
            fits, error=np.maximum.reduceat(abs(fitted - tests.truth), tests.starts[:-1])
        )


def _centred(values: Floats) -> tuple[Floats, Floats]:
    """Each patch's mean, and its values less that. A constant comes out exactly."""
    first = values[:, :1, :1]
    mean = first + (values - first).mean(axis=(1, 2), keepdims=True)
    return mean[:, 0, 0], values - mean


def _cut_points(graph: DomainGraph) -> tuple[list[Floats], list[Floats]]:
    """Points to fit, in the part of each window that is joined to the piece, and to test."""
    boundary = graph.domain.boundary
    window_of, waters = pieces_in(boundary, graph.window)
    fitted_on, tested_on = [], []
    for row, piece in enumerate(graph.shape):
        within, nearby = piece.representative_point(), waters[window_of == row]
        water = nearby[np.argmin(shapely.distance(nearby, within))]
        around = scatter(boundary, water, graph.window[row], _IN_WINDOW, 0.3)
        known = np.concatenate([around, scatter(boundary, piece, graph.core[row], _IN_PIECE, 0.45)])
        if not len(known):
            raise InputError(
                f"Near ({within.x:.8g}, {within.y:.8g}) the domain is too thin to hold a sample "
                "point. Remove that hair from its outline."
            )
        held_out = scatter(boundary, piece, graph.core[row], _CUT_TESTS, 0.8)
        fitted_on.append(known)
        # A piece too thin for test points of its own is judged by the residual instead.
        tested_on.append(held_out if len(held_out) > _CUT_TESTS // 10 else known)
    return fitted_on, tested_on
