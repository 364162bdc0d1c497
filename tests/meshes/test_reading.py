"""Each convention of one mesh gives the same function, and a broken one is named."""

import hpgeom
import numpy as np
import pytest
import xarray as xr

import plfe
from support import meshes
from support.meshes import DEGREES, grid, on_earth, ugrid, worst

LON, LAT, FACES = meshes.globe(1500)
EDGES = meshes.edges_of(FACES)
CENTRES, MIDDLES = (meshes.centres(LON, LAT, table, True) for table in (FACES, EDGES))
WORLD = grid(np.arange(-180, 180, 15), np.arange(-90, 91, 15), ("lon", "lat"))
EAST, NORTH = DEGREES
LONGITUDE, LATITUDE = (
    {"standard_name": name, "units": "radian"} for name in ("longitude", "latitude")
)


def plain():
    return ugrid(LON, LAT, FACES.copy(), DEGREES, f=on_earth(LON, LAT))


def with_table(values, dims=("face", "corner"), **attrs):
    return plain().assign(face_nodes=(dims, values, attrs))


def padded(table, fill):
    return np.pad(table, ((0, 0), (0, 1)), constant_values=fill)


def in_radians():
    return ugrid(
        np.radians(LON), np.radians(LAT), FACES, (LONGITUDE, LATITUDE), f=on_earth(LON, LAT)
    )


def cf_cells(dtype=float):
    bounds = {
        "lon_bnds": (("i", "nv"), LON[FACES].astype(dtype)),
        "lat_bnds": (("i", "nv"), LAT[FACES].astype(dtype)),
    }
    coords = {
        "lon": ("i", CENTRES[0], {"bounds": "lon_bnds"}),
        "lat": ("i", CENTRES[1], {"bounds": "lat_bnds"}),
    }
    return xr.Dataset({"f": ("i", on_earth(*CENTRES)), **bounds}, coords)


def mpas():
    variables = {
        "verticesOnCell": (("nCells", "maxEdges"), padded(FACES + 1, 7)),
        "nEdgesOnCell": ("nCells", np.full(len(FACES), 3)),
        "verticesOnEdge": (("nEdges", "TWO"), EDGES + 1),
        "f": (("Time", "nEdges"), on_earth(*MIDDLES)[None]),
    }
    for name, dim, at in (
        ("Vertex", "nVertices", (LON, LAT)),
        ("Cell", "nCells", CENTRES),
        ("Edge", "nEdges", MIDDLES),
    ):
        variables |= {
            f"lon{name}": (dim, np.radians(at[0])),
            f"lat{name}": (dim, np.radians(at[1])),
        }
    return xr.Dataset(variables, attrs={"on_a_sphere": "YES"})


def icon():
    variables = {"vertex_of_cell": (("nv", "cell"), FACES.T + 1), "f": ("cell", on_earth(*CENTRES))}
    for letter, dim, at in (("v", "vertex", (LON, LAT)), ("c", "cell", CENTRES)):
        variables[f"{letter}lon"] = dim, np.radians(at[0]), LONGITUDE
        variables[f"{letter}lat"] = dim, np.radians(at[1]), LATITUDE
    return xr.Dataset(variables)


def fvcom():
    variables = {
        "lon": ("node", LON, EAST),
        "lat": ("node", LAT, NORTH),
        "x": ("node", 0 * LON),
        "y": ("node", 0 * LON),
    }
    variables |= {"lonc": ("nele", CENTRES[0], EAST), "latc": ("nele", CENTRES[1], NORTH)}
    return xr.Dataset(
        {**variables, "nv": (("three", "nele"), FACES.T + 1), "f": ("nele", on_earth(*CENTRES))}
    )


def schism():
    node, face = "nSCHISM_hgrid_node", "nSCHISM_hgrid_face"
    variables = {
        "SCHISM_hgrid_node_x": (node, LON, EAST),
        "SCHISM_hgrid_node_y": (node, LAT, NORTH),
    }
    variables["SCHISM_hgrid_face_nodes"] = (face, "four"), padded(FACES + 1, -1)
    return xr.Dataset({**variables, "f": (node, on_earth(LON, LAT))})


def adcirc():
    variables = {
        "x": ("node", LON, EAST),
        "y": ("node", LAT, NORTH),
        "element": (("nele", "nvertex"), FACES + 1),
    }
    return xr.Dataset({**variables, "f": ("node", on_earth(LON, LAT))})


def unnamed():
    return adcirc().rename(element="ele", x="lon", y="lat")


def scrip():
    named = {
        "lon": "grid_center_lon",
        "lat": "grid_center_lat",
        "lon_bnds": "grid_corner_lon",
        "lat_bnds": "grid_corner_lat",
    }
    cells = cf_cells().drop_attrs().rename(named)
    return cells.assign_coords(
        {name: cells[name].assign_attrs(units="degrees") for name in named.values()}
    )


CONVENTIONS = {
    "UGRID": plain,
    "UGRID, from 1": lambda: with_table(FACES + 1, start_index=1),
    "UGRID, from 1 unsaid": lambda: with_table(FACES + 1),
    "UGRID, from 1 said to be from 0": lambda: with_table(FACES + 1, start_index=0),
    "UGRID, from 0 said to be from 1": lambda: with_table(FACES, start_index=1),
    "UGRID, corners first": lambda: with_table(FACES.T, ("corner", "face")),
    "UGRID, clockwise": lambda: with_table(FACES[:, ::-1]),
    "UGRID, with a fill value": lambda: with_table(padded(FACES, 99999), _FillValue=99999),
    "UGRID, filled with 0": lambda: with_table(padded(FACES + 1, 0), start_index=1),
    "UGRID, filled with a corner": lambda: with_table(FACES[:, [0, 1, 2, 2]]),
    "UGRID, unsigned": lambda: with_table(padded(FACES.astype("u4"), 2**32 - 1)),
    "UGRID, in radians": in_radians,
    "CF cells": cf_cells,
    "CF cells in float32": lambda: cf_cells("f4"),
    **{make.__name__: make for make in (mpas, icon, fvcom, schism, adcirc, unnamed, scrip)},
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_each_convention_gives_the_function_and_knows_its_faces(name, tmp_path):
    CONVENTIONS[name]().to_netcdf(tmp_path / "mesh.nc")
    for source in (CONVENTIONS[name](), plfe.open_dataset(tmp_path / "mesh.nc")):
        out = plfe.regrid(source, like=WORLD)
        assert list(out) == ["f"]
        assert worst(out.f, on_earth) < 1e-5
    back = plfe.regrid(out, like=source)
    (topology,) = back.filter_by_attrs(cf_role="mesh_topology").values()
    assert back[topology.face_node_connectivity].shape == FACES.shape


def test_a_mesh_in_its_own_file_is_matched_by_its_sizes(tmp_path):
    plain().drop_vars("f").to_netcdf(tmp_path / "mesh.nc")
    data = xr.Dataset(
        {"a": ("nod2", on_earth(LON, LAT)), "b": (("elem", "z"), on_earth(*CENTRES)[:, None])}
    )
    out = plfe.regrid(data, like=WORLD, mesh=tmp_path / "mesh.nc")
    assert out.b.dims == ("lat", "lon", "z")
    assert max(worst(out.a, on_earth), worst(out.b[..., 0], on_earth)) < 1e-5
    assert plfe.regrid(data.a, like=WORLD, mesh=plain()).equals(out.a.drop_attrs())


@pytest.mark.parametrize("nested", [True, False])
def test_healpix_by_name_by_its_mapping_and_in_part(nested):
    values = on_earth(*hpgeom.pixel_to_angle(16, np.arange(3072), nest=nested))
    data, order = xr.Dataset({"f": ("cell", values)}), "nested" if nested else "ring"
    assert worst(plfe.regrid(data, like=WORLD, mesh=f"healpix-{order}").f, on_earth) < 1e-6
    crs = {"grid_mapping_name": "healpix", "healpix_nside": 16, "healpix_order": order[:4]}
    data = data.assign_coords(crs=((), 0, crs), cell=np.arange(3072))
    data.f.attrs["grid_mapping"] = "crs"
    out = plfe.regrid(data, like=WORLD)
    assert worst(out.f, on_earth) < 1e-6
    assert "crs" not in out.variables and "grid_mapping" not in out.f.attrs
    part = plfe.regrid(data.isel(cell=slice(1024)), like=WORLD).f
    assert (
        part.sel(lat=slice(60, 90)).notnull().all() and part.sel(lat=slice(-90, -15)).isnull().all()
    )


def test_the_boxes_of_a_reduced_grid_do_not_cut_its_rows_apart():
    rows = [(lat, max(int(60 * np.cos(np.radians(lat))), 8)) for lat in np.arange(-87, 90, 6)]
    lon, lat, half = np.concatenate(
        [[np.arange(n) * 360 / n, np.full(n, lat), np.full(n, 180 / n)] for lat, n in rows], 1
    )
    bounds = {
        "lon_bnds": (("i", "nv"), lon[:, None] + half[:, None] * [-1, 1, 1, -1]),
        "lat_bnds": (("i", "nv"), lat[:, None] + [-3, -3, 3, 3]),
    }
    coords = {"lon": ("i", lon, {"bounds": "lon_bnds"}), "lat": ("i", lat, {"bounds": "lat_bnds"})}
    out = plfe.regrid(xr.Dataset({"f": ("i", on_earth(lon, lat)), **bounds}, coords), like=WORLD)
    assert worst(out.f, on_earth) < 1e-5


@pytest.mark.parametrize(
    ("make", "flag", "dry"), [(fvcom, "wet_cells", 0), (schism, "dryFlagNode", 1)]
)
def test_a_models_own_flags_dry_its_cells(make, flag, dry):
    source = make()
    north = (CENTRES[1] if make is fvcom else LAT) > 0
    source[flag] = ("time", *source.f.dims), np.where([north, north & False], dry, 1 - dry)
    source["f"] = source.f.expand_dims(time=2).where(source[flag] != dry, 1e6)
    out = plfe.regrid(source, like=WORLD).f
    assert out[0].sel(lat=slice(15, 90)).isnull().all()
    assert worst(out[0].sel(lat=slice(-90, -15)), on_earth) < 1e-4
    assert worst(out[1], on_earth) < 1e-5


def test_a_model_in_a_plane_has_no_degrees_and_delft3d_names_its_crs_by_number():
    x, y, faces = meshes.lattice(15, 15)
    x, y = 1e3 * x + 150e3, 1e3 * y + 450e3
    variables = {
        "lon": ("node", 0 * x, EAST),
        "lat": ("node", 0 * x, NORTH),
        "x": ("node", x),
        "y": ("node", y),
    }
    flat = xr.Dataset({**variables, "nv": (("three", "nele"), faces.T + 1), "f": ("node", x)})
    assert plfe.sample(flat, {"x": [155e3], "y": [463e3]}).f.item() == pytest.approx(155e3)
    crs = {"epsg": 28992, "grid_mapping_name": "Unknown projected", "EPSG_code": "EPSG:28992"}
    placed = ugrid(x, y, faces, f=x).assign(projected_coordinate_system=((), 0, crs))
    amersfoort = {"lon": [5.38720], "lat": [52.15517]}  # The origin of that system.
    assert plfe.sample(placed, amersfoort).f.item() == pytest.approx(155e3, abs=3)


def broken(face, nodes, **attrs):
    table = FACES.copy()
    table[face] = nodes
    return with_table(table, **attrs)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            broken(17, [3, 1500, 4], start_index=0),
            "face 17 .* node 1500, .* 1500 nodes .* 0 to 1499",
        ),
        (broken(17, [3, 90000, 4]), "face 17 .* node 90000"),
        (broken(40, [3, -5, 4], start_index=0), "face 40 .* node -5"),
        (broken(21, [3, 3, 4]), "face 21 .* has no area"),
        (plain().isel(node=slice(1000)), "but the mesh's 1000 nodes"),
        (plain().assign_coords(node_x=plain().node_x.where(LAT < 87)), "a corner with no position"),
        (plain().drop_vars("f"), "has a mesh, but no field along 'node'"),
        (xr.Dataset({"f": ("cell", np.ones(768))}), "mesh= .* 768 cells are HEALPix's"),
    ],
)
def test_a_broken_mesh_is_named(source, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.regrid(source, like=WORLD)


def test_three_nodes_in_a_line_are_no_face():
    x, y, faces = meshes.lattice(4, 4, 0)
    with pytest.raises(plfe.InputError, match=r"face 18 .* has no area"):
        plfe.regrid(ugrid(x, y, np.r_[faces, [[0, 5, 10]]], f=x), resolution=1)


@pytest.mark.parametrize(
    ("data", "mesh", "message"),
    [
        (
            xr.DataArray(np.ones(1499), dims="node"),
            plain(),
            "1499 values along 'node', .* 1500 nodes",
        ),
        (xr.DataArray(np.ones(1499), dims="n"), plain(), "1500 nodes, 2996 faces, .* n has 1499"),
        (plain().f[::-1], plain(), "node_x and node_y have other values"),
        (plain().f, WORLD, "mesh holds no mesh"),
        (plain().f, "healpix", "HEALPix is 'healpix-nested' or 'healpix-ring'"),
        (plain().f, "healpix-ring", "12 × N_side² cells.* node has 1500"),
        (xr.DataArray(np.ones(108), dims="cell"), "healpix-nested", "power of two"),
        (plain().f, 3, "not int"),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(data, mesh, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.regrid(data, like=WORLD, mesh=mesh)


def test_a_grid_that_also_lists_some_stations_is_a_grid():
    source = WORLD.assign(f=(("lat", "lon"), on_earth(*np.meshgrid(WORLD.lon, WORLD.lat))))
    source = source.assign(
        station_lon=("station", LON, EAST), station_lat=("station", LAT, NORTH), g=("station", LAT)
    )
    assert plfe.regrid(source, refine=2).f.shape == (25, 48)
