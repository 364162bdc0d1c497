import numpy as np

from plfe.patches.grid.nearest import nearest_wet_within, tie_candidates


def test_a_tie_goes_to_water_then_the_greater_row_then_the_greater_column():
    wet = np.random.default_rng(0).random((9, 11)) < 0.3
    y, x = np.mgrid[0:8.1:0.25, 0:10.1:0.25].reshape(2, -1)
    nodes = np.argwhere(wet)[::-1]  # So that the first of the nearest is the winner.
    squared = (y[:, None] - nodes[:, 0]) ** 2 + (x[:, None] - nodes[:, 1]) ** 2
    expected = nodes[squared.argmin(axis=1)].T

    within = squared.min(axis=1) <= 1.5**2
    assert 0 < within.mean() < 1
    np.testing.assert_array_equal(
        nearest_wet_within(wet, y, x, 1.5), np.where(within, expected, -1)
    )

    found = np.full((2, len(y)), -1)
    for node in tie_candidates(y, x):
        found = np.where(wet[node], node, found)
    in_its_cell = np.abs(expected - [y, x]).max(axis=0) <= 0.5
    np.testing.assert_array_equal(found, np.where(in_its_cell, expected, -1))
