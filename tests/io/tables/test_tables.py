import gzip

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.io.formats.csv import MOST_TEXT_BYTES
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables import table as table_module
from plfe_pipeline.io.tables.positions import find_positions

GLOBE = find_layout(xr.Dataset(coords={"lon": [0.0, 1.0], "lat": [0.0, 1.0]}))
LON, LAT, DEPTH = [-30.25, 150.125, 7.0], [40.5, -20.75, 10.375], [1250.5, 10.0, 0.5]
CLEAN = "name,lon,lat,depth\nÅland,-30.25,40.5,1250.5\nB,150.125,-20.75,10\n007,7,10.375,0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "title": f"Cruise 12, by lon, lat\n\n{CLEAN}",
    "title like a header": f"Positions,lon,lat\n{CLEAN}",
    "comments": f"# from 2024\n# {HEADER}\n{BODY}# end\n",
    "excel separator": f"sep=;\n{EUROPEAN}",
    "blank rows": CLEAN.replace("\nB", "\n\n   \n,,,\nB"),
    "units row": f"{HEADER}\n,degrees_east,degrees_north,m\n{BODY}",
    "joined files": CLEAN.replace("\nB", f"\n{HEADER}\nB"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "capitals": f"NAME , LON,Latitude ,Depth (m)\n{BODY}",
    "darwin core": f"name,decimalLongitude,decimalLatitude,depth\n{BODY}",
    "with units": f"name,Long [°E],LAT_DD,depth\n{BODY}",
    "typographic minus": CLEAN.replace("-", "−"),
    "brackets": CLEAN.replace("-30.25", "(30.25)").replace("-20.75", "20.75-"),
    "hemispheres": CLEAN.replace("-30.25", "30.25 W").replace("-20.75", "S20.75"),
    "minutes": CLEAN.replace("-30.25", "30°15'W").replace("10.375", "10 22 30 N"),
}


def saved(tmp_path, content, name="points.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, content):
    table = read_table(saved(tmp_path, content))
    where = find_positions(table, GLOBE)
    assert_array_equal([where.x, where.y], [LON, LAT])
    assert_array_equal(table.numbers(table.require("depth")), DEPTH)
    assert table.values(table.require("name")).tolist() == ["Åland", "B", "007"]


@pytest.mark.parametrize(
    ("content", "warning"),
    [(CLEAN.encode("cp1252"), "Windows-1252"), (CLEAN + "Total,126.875,30.125,1261\n", "line 5")],
)
def test_a_guess_about_a_file_comes_with_a_warning(tmp_path, content, warning):
    with pytest.warns(plfe.PlfeWarning, match=warning):
        table = read_table(saved(tmp_path, content))
    assert table.values("name").tolist() == ["Åland", "B", "007"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"\x01\x02\x03" * 9, "not text"),
        (b"PK\x03\x04....", "workbook"),
        ("1.5,2.5\n3.5,4.5\n", "Give it a header"),
        ("lon,lat,depth\n1,2,3\nabout 4,5,6\n", "line 3.*'about 4'.*not a number"),
        ('lon,lat,depth\n1,2,"1,234"\n', "line 2.*1.234 or 1234"),
        ("lon;lat;depth\n1;2;1.250\n", "line 2.*1.250 or 1250"),
        ("lon,lat,depth\n1,5,2,5,3\n", "Line 2.*5 cells.*decimal comma"),
        ('name,lon,lat,depth\n"a,1,2,3\nb,4,5,6\n', "line 2.*not closed"),
        ("Lon,Longitude,lat,depth\n1,2,3,4\n", "ambiguous.*'Lon' or 'Longitude'"),
        ("lon,lon,lat,depth\n1,2,3,4\n", "Several columns.*'lon'"),
        ("Longitude (W),lat,depth\n-1,2,3\n", "sign is ambiguous"),
        ("lon,lat,depth\n-30 W,2,3\n", "not an angle"),
        ("lon lat depth\n1 2\n", "Line 2.*2 cells"),
    ],
)
def test_what_cannot_be_read_safely_is_named(tmp_path, content, message):
    with pytest.raises(plfe.InputError, match=message):
        table = read_table(saved(tmp_path, content))
        find_positions(table, GLOBE)
        table.numbers("depth")


def test_a_row_with_no_position_keeps_its_place(tmp_path):
    table = read_table(saved(tmp_path, "name,lon,lat\nA,,\nB,n/a,999\nC,#DIV/0!,1\nD,1\nE,2,3\n"))
    where = find_positions(table, GLOBE)
    assert_array_equal(where.x, [np.nan, np.nan, np.nan, 1, 2])
    assert_array_equal(where.y, [np.nan, 999, 1, np.nan, 3])


def test_numbers_keep_every_digit(tmp_path):
    values = np.random.default_rng(0).uniform(-90, 90, (200, 2))
    np.savetxt(tmp_path / "p.txt", values, header="lon lat")
    assert_array_equal(read_table(tmp_path / "p.txt").numbers("lat"), values[:, 1])


def test_degrees_settle_whether_a_comma_is_decimal(tmp_path):
    table = read_table(saved(tmp_path, "lon;lat;depth\n10,375;40,125;1,250\n"))
    assert (find_positions(table, GLOBE).x[0], table.numbers("depth")[0]) == (10.375, 1.25)


def test_degrees_west_and_units_are_honoured():
    table = read_table({"Longitude (°W)": [30.0], "lat": [1.0], "depth [km]": [1.5]})
    assert find_positions(table, GLOBE).x == [-30]
    levels = xr.DataArray([0, 2000], attrs={"units": "meters"})
    assert table.along(table.require("depth"), levels)[0] == [1500]


def test_columns_can_be_named_outright():
    table = read_table({"from_lon": [1], "from_lat": [2], "to_lon": [3], "to_lat": [4]})
    with pytest.raises(plfe.InputError, match="from_lon, from_lat"):
        find_positions(table, GLOBE)
    where = find_positions(table, GLOBE, {"lon": "to_lon", "y": "to_lat"})
    assert (where.x, where.y) == ([3], [4])


def test_a_projected_grid_takes_its_own_coordinates_or_degrees():
    plane = find_layout(xr.Dataset(coords={"easting": [0.0, 1.0], "northing": [0.0, 1.0]}))
    assert find_positions(read_table({"X": [5], "Y": [6]}), plane).frame.kind == "projected"
    assert find_positions(read_table({"lon": [5], "lat": [6]}), plane).frame.kind == "geographic"


DAYS = xr.DataArray(pd.date_range("2001-01-01", periods=3))


@pytest.mark.parametrize(
    "text",
    [
        "2001-01-31T06:30:00",
        "2001-01-31 06:30Z",
        "2001-01-31T08:30:00.0+02:00",
        "2001-01-30 22:30 -0800",
        "2001/01/31 6:30",
        "2001 01 31 06:30 UTC",
        "20010131T063000",
        "31/01/2001 06:30",
        "1/31/2001 6:30:00 AM",
        "31.01.2001 06:30",
        "31 Jan 2001 06:30",
        "January 31, 2001 06:30",
    ],
)
def test_dates_in_any_spelling(text):
    seconds, nodes = read_table({"time": [text, ""]}).along("time", DAYS)
    assert_array_equal(seconds - nodes[0], [30 * 86400 + 6.5 * 3600, np.nan])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2001"], "day or the month"),
        (["13/02/2001", "02/13/2001"], "day or the month"),
        (["36922"], "epoch is unknown"),
        ([36922.5], "epoch is unknown"),
        (["31/01/01"], "four-digit year"),
        (["2001-13-01"], "not a date"),
        (["06:30"], "only times of day"),
    ],
)
def test_an_unclear_date_is_refused(cells, message):
    with pytest.raises(plfe.InputError, match=message):
        read_table({"time": cells}).along("time", DAYS)


def test_many_dates_and_zones_and_a_separate_clock():
    times = pd.date_range("2001-01-01", periods=2000, freq="90s")
    for columns in (
        {"time": times.strftime("%Y-%m-%dT%H:%M:%S")},
        {"time": times.tz_localize("UTC").tz_convert("Asia/Tokyo")},
        {"date": times.strftime("%d %b %Y"), "time": times.strftime("%H:%M:%S")},
    ):
        seconds, nodes = read_table(pd.DataFrame(columns)).along("time", DAYS)
        assert_array_equal(seconds - nodes[0], 90 * np.arange(2000))


def test_dates_are_placed_in_the_calendar_of_the_field():
    axis = xr.DataArray([cftime.Datetime360Day(2001, month, 1) for month in (1, 4)])
    table = read_table({"time": ["2001-02-30", "2001-03-01", "2001-01-31"]})
    with pytest.warns(plfe.PlfeWarning, match="360_day.*2001-01-31"):
        seconds, nodes = table.along("time", axis)
    assert_array_equal(seconds / 86400, [59, 60, np.nan])
    assert_array_equal(nodes / 86400, [0, 90])


@pytest.mark.parametrize("kind", ["frame", "indexed", "dict", "dataset", "parquet", "nc", "zarr"])
def test_every_kind_of_table(tmp_path, kind):
    frame = pd.DataFrame({"LON": LON, "Latitude": LAT, "depth": pd.array(DEPTH, "Float64")})
    dataset = frame.astype(float).to_xarray()
    path = tmp_path / f"points.{kind}"
    writers = {"parquet": frame.to_parquet, "nc": dataset.to_netcdf, "zarr": dataset.to_zarr}
    if kind in writers:
        writers[kind](path)
    objects = {"frame": frame, "indexed": frame.set_index("depth"), "dataset": dataset}
    table = read_table(frame.to_dict("list") if kind == "dict" else objects.get(kind, path))
    where = find_positions(table, GLOBE)
    assert_array_equal([where.x, where.y, table.numbers("depth")], [LON, LAT, DEPTH])


def test_station_series_become_a_row_for_each_value():
    series = xr.Dataset(
        {"t": (("time", "station"), [[1.0, 2.0], [3.0, 4.0]])},
        {"lon": ("station", [10, 20]), "lat": ("station", [0, 5]), "time": [7, 8]},
    )
    table = read_table(series, expect=["t"])
    rows = [table.numbers(name).tolist() for name in ("t", "lon", "time")]
    assert rows == [[1, 2, 3, 4], [10, 20, 10, 20], [7, 7, 8, 8]]
    assert len(read_table(series)) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"lon": [1, 2], "lat": [1, 2, 3]}, "differ in length"),
        (xr.Dataset(coords={"lon": [1, 2], "lat": [1, 2]}), "as on a grid"),
        (np.zeros((3, 2)), "cannot be read from a ndarray"),
        ("nowhere.csv", "does not exist"),
    ],
)
def test_what_is_no_table(source, message):
    with pytest.raises(plfe.InputError, match=message):
        read_table(source)


def test_a_table_past_the_limits_is_refused_unread(tmp_path):
    endless = np.broadcast_to(0.0, table_module.MOST_ROWS + 1)
    with pytest.raises(plfe.InputError, match="100,000,001 rows"):
        read_table({"lon": endless, "lat": endless})
    path = saved(tmp_path, CLEAN)
    with open(path, "ab") as file:
        file.truncate(MOST_TEXT_BYTES + 1)
    with pytest.raises(plfe.InputError, match="Save it as Parquet"):
        read_table(path)


def test_real_station_reports(real_file):
    path = real_file("stations_sao_1995031812.nc")
    table, plain = read_table(path, expect=["T"]), xr.open_dataset(path)
    where = find_positions(table, GLOBE)
    assert_array_equal([where.x, where.y, table.numbers("T")], [plain.lon, plain.lat, plain["T"]])
    times = table.dates("time").as_times()
    assert np.isnat(times).mean() < 0.05
    assert np.nanmedian((times - np.datetime64("1995-03-18T12")) / np.timedelta64(1, "h")) ** 2 < 1


def test_real_station_means(real_file):
    path = real_file("texas-wind.csv")
    table, plain = read_table(path), pd.read_csv(path, dtype={"station_id": str})
    assert_allclose(find_positions(table, GLOBE).x, plain.longitude, rtol=1e-15)
    assert table.values("station_id").tolist() == plain.station_id.tolist()
