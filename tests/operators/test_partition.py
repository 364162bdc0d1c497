"""The patch graph of a field."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import plfe
from plfe_pipeline.operators import partitioning as partition_field
from support.globe import on_globe, tripolar, waves


def owners(graph, x, y):
    """How many cores hold each point."""
    x, y = (np.ravel(v)[:, None] for v in np.broadcast_arrays(x, y))
    left, bottom, right, top = graph.core.T
    return ((left <= x) & (x < right) & (bottom <= y) & (y < top)).sum(1)


def rows_of(graph):
    return sorted(np.column_stack([graph.core, graph.window, graph.kind]).round(9).tolist())


@pytest.fixture
def sea():
    field = on_globe(np.arange(-179.0, 180, 2), np.arange(-59.0, 60, 2))
    return field.where((abs(field.lon - 90) > 50) | (abs(field.lat) > 40))


def test_open_water_has_only_rectangles():
    graph = plfe.partition(waves(37, 49))
    assert graph.counts() == {"rect": 3 * 4, "coast": 0}
    assert_array_equal(graph.window[:, 2:] - graph.window[:, :2], 24)


def test_water_is_covered_once_and_deep_land_not_at_all(sea):
    graph = plfe.partition(sea)
    assert all(graph.counts().values())
    x, y = np.meshgrid(sea.lon[10:-10] + 0.3, sea.lat[:-1] + 0.3)
    assert_array_equal(owners(graph, x, y)[sea[:-1, 10:-10].notnull().values.ravel()], 1)
    assert owners(graph, 90, 0) == 0
    assert len(plfe.partition(sea * np.nan)) == 0


def test_tiles_laziness_order_and_masks_give_one_graph(sea, monkeypatch):
    expected = rows_of(plfe.partition(sea))
    monkeypatch.setattr(partition_field, "SIDE", 50)
    for source in (sea.chunk(40), sea[::-1].T, sea.expand_dims(time=2).to_dataset()):
        assert rows_of(plfe.partition(source)) == expected
    masked = plfe.partition(sea.fillna(0), mask=sea.notnull())
    assert rows_of(masked) == expected and masked.tile.max() >= 3


def test_bounds_select_the_patches_that_touch_them(sea):
    west, south, east, north = bounds = (-30, -10, 50, 20)
    whole = rows_of(plfe.partition(sea))
    touching = [
        r for r in whole if r[0] <= east and r[2] >= west and r[1] <= north and r[3] >= south
    ]
    assert rows_of(plfe.partition(sea, bounds=bounds)) == touching


def test_a_curvilinear_grid_is_in_node_indices():
    field = tripolar()
    field[5:45, 30:90] = np.nan
    assert owners(plfe.partition(field), [60.2, 15.2], 25.2).tolist() == [0, 1]


def test_a_domain_and_options_that_do_not_apply():
    box = plfe.Domain.box(0, 0, 1, 1)
    assert owners(plfe.partition(box, cells=4), 0.4, 0.4) == 1
    for source, options in (
        (waves(), {"cells": 4}),
        (box, {"x": "a"}),
        (waves(), {"bounds": (1, 2)}),
    ):
        with pytest.raises(plfe.InputError, match=next(iter(options))):
            plfe.partition(source, **options)


def test_a_mask_may_be_given_by_its_name():
    field = waves().assign_coords(sea=waves() > -0.5)
    by_name, by_nan = plfe.partition(field, mask="sea"), plfe.partition(field.where(field.sea))
    assert by_name.counts() == by_nan.counts() != plfe.partition(field).counts()
