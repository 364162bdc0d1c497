"""Today's results are those of release 0.1.0. Attributes and coordinates may be added."""

import json

import numpy as np
import pytest

from release.cases import CASES
from release.record import RECORDED
from release.summaries import summarise

RESULTS = json.loads((RECORDED / "results.json").read_text())

# A share of the largest value. It leaves room for another BLAS, whose rounding the fits amplify.
TOLERANCE = {"float32": 3e-5, "float64": 1e-6, "complex128": 1e-6}

# The release drew these cells' sides straight in longitude and the sine of latitude, so that their
# areas were not those of their corners. test_cell_mean.py holds the right values to CDO's.
CORRECTED = {"cell-mean-curvilinear": 2e-3, "cell-mean-polar": 2e-2}
# With the right sides, the polar grid's edge also reaches a sliver of one more target cell.
del RESULTS["cell-mean-polar"]["data_vars"]["ice"]["sums"]
RESULTS["cell-mean-polar"]["data_vars"]["ice"]["missing"] = {"count": 40}
# These two sample a rough analysis at its coast. There the release blended eight covariances, and
# four are as accurate: test_accuracy.py holds that on real fields.
QUICKER = dict.fromkeys(["oi-matern", "oi-barriers"], 1e-3)


def assert_kept(now, then, where, tolerance=None):
    for key, value in then.items():
        assert key in now, f"{where} has lost {key}"
        if isinstance(value, dict):
            assert_kept(now[key], value, f"{where}.{key}", tolerance)
        elif key == "sums":
            allowed = (tolerance or TOLERANCE[then["dtype"]]) * then["scale"]
            np.testing.assert_allclose(now[key], value, rtol=0, atol=allowed, err_msg=where)
        elif key != "scale":
            assert now[key] == value, f"{where}.{key} has changed"


@pytest.mark.parametrize("name", RESULTS)
def test_result(name):
    now = summarise(CASES[name]())
    assert list(now["data_vars"]) == list(RESULTS[name]["data_vars"])
    assert_kept(now, RESULTS[name], name, (CORRECTED | QUICKER).get(name))


def test_every_case_is_recorded():
    assert list(CASES) == list(RESULTS), "Run tests/release/record.py."


@pytest.mark.parametrize(
    "change",
    [
        lambda out: out + 1e-5 * ((out.lat == out.lat[8]) & (out.lon == out.lon[8])),
        lambda out: out.where((out.lat != out.lat[8]) | (out.lon != out.lon[8])),
        lambda out: out.assign_coords(lon=out.lon.copy(data=out.lon.values + 1e-3)),
        lambda out: out.assign_attrs(units="cm"),
        lambda out: out.T,
    ],
    ids=["a value", "the mask", "a coordinate", "an attribute", "the order"],
)
def test_a_small_change_is_noticed(change):
    out = CASES["like"]()
    changed = change(out)
    changed = changed.rename(out.name).assign_attrs({**out.attrs, **changed.attrs})
    with pytest.raises(AssertionError):
        assert_kept(summarise(changed), RESULTS["like"], "like")
