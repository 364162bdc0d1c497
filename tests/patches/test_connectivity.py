import numpy as np
import pytest
from scipy import ndimage

from plfe.patches.grid.connectivity import label_water

NO_SEAMS = np.empty((0, 4), np.int64)


@pytest.mark.parametrize("shape", [(1, 1), (5, 200), (62, 62), (63, 124), (190, 131)])
@pytest.mark.parametrize("share", [0.0, 0.4, 0.6, 1.0])
def test_the_bodies_are_scipys(shape, share):
    wet = np.random.default_rng(0).random(shape) < share
    labels, (expected, count) = label_water(wet, NO_SEAMS), ndimage.label(wet)
    np.testing.assert_array_equal(labels > 0, wet)
    pairs = np.unique([labels[wet], expected[wet]], axis=1)
    assert pairs.shape[1] == len(np.unique(labels[wet])) == count


def test_a_seam_joins_water_to_water_and_never_to_land():
    wet = np.array([[1, 0, 1, 0, 1]], bool)
    first, land, second, _, third = label_water(wet, np.array([[0, 0, 0, 4], [0, 1, 0, 2]]))[0]
    assert land == 0 < first == third != second > 0
