import numpy as np
import pytest

from plfe.arrays import extremes


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3, -1, 2], (-1, 3)),
        ([np.nan, 2, -np.inf], (-np.inf, 2)),
        ([np.nan], (np.nan,) * 2),
        ([], (np.nan,) * 2),
    ],
)
def test_extremes_pass_over_nan(values, expected):
    np.testing.assert_equal(extremes(np.array(values, float)), expected)
