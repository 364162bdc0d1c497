import tracemalloc

import numpy as np
import pytest

import plfe
from plfe import Domain, paper
from plfe.functions import chunk_filling as tiles
from plfe.functions.approximation_options import ApproximationOptions
from plfe.patches.exact.background_grid import BackgroundGrid
from plfe.solvers.exact.rectangle import build_references
from support.regions import UNIT, random_polygon

# So few modes that any other partition would give visibly other values.
COARSE = plfe.Parameters(N=3)


def problem(domain, cells, parameters):
    options, references = ApproximationOptions(parameters=parameters), build_references(parameters)
    return tiles.SurveyedFunction(
        paper.chirp, domain, BackgroundGrid(UNIT, cells), options, 1.0, references
    )


@pytest.mark.parametrize(
    "domain", [Domain.from_curve(paper.smooth_curve), Domain.from_polygon(random_polygon(3))]
)
def test_tiles_in_any_order_give_the_whole_graphs_values(domain):
    x, y = np.linspace(0, 1, 81)[None], np.linspace(0, 1, 81)[:, None]
    whole = plfe.approximate(paper.chirp, domain, cells=10, bounds=UNIT, parameters=COARSE)
    out, job = np.zeros((81, 81)), problem(domain, (10, 10), COARSE)
    for tile in np.random.default_rng(0).permutation(16):
        rows, columns = (slice(21 * k, 21 * k + 21) for k in divmod(tile, 4))
        tiles.fill_tile(job, x[:, columns], y[rows], out[rows, columns])
    np.testing.assert_allclose(out, whole(x, y), atol=1e-11)
    assert np.abs(out - paper.chirp(x, y))[domain.contains(x, y)].max() > 1e-5


def test_a_tiles_memory_does_not_grow_with_its_cells():
    x, y = np.linspace(0, 1, 200)[None], np.linspace(0, 1, 200)[:, None]
    out, peaks = np.empty((200, 200)), []
    for cells in (4, 45, 135):  # The first run loads the kernels.
        job = problem(Domain.box(*UNIT), (cells, cells), plfe.Parameters())
        tracemalloc.start()
        tiles.fill_tile(job, x, y, out)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.abs(out - paper.chirp(x, y)).max() < 1e-12
    assert peaks[2] < 1.5 * peaks[1]
