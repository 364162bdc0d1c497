import csv

import cftime
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.formats import csv as csv_out


def rows_of(dataset, tmp_path):
    plfe.write(dataset, tmp_path / "out.csv", overwrite=True)
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_text_stays_text(tmp_path):
    live = ["=1+1", "+A1", "-2+3", "@SUM(1)", " =1", "\t1", "\r=1"]
    inert = ["<b>", "-3.5", "007", 'a,"b"\nc', "x\r=1", "Åland"]
    names = np.array(live + inert, object)
    dataset = xr.Dataset({"=name": ("point", names), "t": ("point", np.full(len(names), -1.5))})
    header, *rows = rows_of(dataset, tmp_path)
    assert header == ["'=name", "t"]
    assert rows == [[name, "-1.5"] for name in ["'" + name for name in live] + inert]


def test_values_times_and_gaps(tmp_path):
    dataset = xr.Dataset(
        {"a": ("point", [0.1 + 0.2, np.nan]), "b": ("point", np.float32([0.1, 2]))},
        {
            "time": ("point", pd.to_datetime(["2001-02-03 04:05", None])),
            "model": ("point", [cftime.Datetime360Day(2001, 2, 30)] * 2),
        },
    )
    assert rows_of(dataset, tmp_path)[1:] == [
        ["2001-02-03T04:05:00", "2001-02-30T00:00:00", "0.30000000000000004", "0.1"],
        ["", "2001-02-30T00:00:00", "", "2.0"],
    ]


def test_a_lazy_field_is_written_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_out, "_ROWS_AT_ONCE", 5)
    field = xr.DataArray(np.arange(24).reshape(2, 3, 4), dims=("t", "y", "x"), name="v").chunk(2)
    header, *rows = rows_of(field, tmp_path)
    assert header == ["t", "y", "x", "v"]
    assert np.array(rows, int).tolist() == [[*at, n] for n, at in enumerate(np.ndindex(2, 3, 4))]


def test_a_failure_leaves_the_old_file(tmp_path):
    before = rows_of(xr.Dataset({"t": ("point", [1.0])}), tmp_path)
    broken = xr.DataArray([1.0], dims="point").chunk()
    broken.data = broken.data.map_blocks(lambda block: [][0], meta=np.empty(0))
    with pytest.raises(IndexError):
        rows_of(broken, tmp_path)
    assert (tmp_path / "out.csv").read_text().split() == [row[0] for row in before]


def test_control_characters_are_replaced(tmp_path):
    dataset = xr.Dataset({"code": ("point", np.array([b"a\x05", b"b\tc"]))})
    assert rows_of(dataset, tmp_path)[1:] == [["a\ufffd"], ["b\tc"]]


def test_of_unrelated_dimensions_the_table_takes_those_with_the_most_fields(tmp_path):
    totals = xr.Dataset(
        {
            "counters": (("time", "four"), np.ones((2, 4), int)),
            "u": (("time", "level"), np.ones((2, 3))),
            "zeta": ("time", [5.0, 6.0]),
        }
    )
    with pytest.warns(plfe.PlfeWarning, match="leaves out counters:"):
        plfe.write(totals, tmp_path / "totals.csv")
    assert pd.read_csv(tmp_path / "totals.csv").zeta.tolist() == [5, 5, 5, 6, 6, 6]


def test_many_kinds_of_level_do_not_multiply_the_rows_of_points(tmp_path):
    sizes = {"soil": 4, "month": 12, "category": 24, "level": 30}
    sampled = xr.Dataset({f"on_{d}": ((d, "point"), np.ones((n, 2))) for d, n in sizes.items()})
    with pytest.warns(plfe.PlfeWarning, match="leaves out on_soil, on_month, on_category:"):
        plfe.write(sampled.assign(also=sampled.on_level), tmp_path / "points.csv")
    assert len(pd.read_csv(tmp_path / "points.csv")) == 60


def test_an_interrupted_file_is_not_said_to_resume(tmp_path):
    def stop(block):
        raise KeyboardInterrupt

    values = xr.DataArray(np.ones(3), dims="point", name="a").chunk()
    values = values.copy(data=values.data.map_blocks(stop, meta=np.ones(0)))
    with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt) as stopped:
        plfe.write(values, tmp_path / "out.csv")
    assert "starts afresh" in stopped.value.__notes__[0] and not (tmp_path / "out.csv").exists()
