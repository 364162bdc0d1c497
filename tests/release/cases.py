"""The calls whose results are pinned. They use only what release 0.1.0 documents."""

import numpy as np
import xarray as xr

import plfe
from plfe import baselines, paper
from release.inputs import (
    bay,
    box,
    curvilinear,
    ensemble,
    globe,
    grid,
    lake,
    layers,
    observations,
    points,
    polar,
    ring,
    ripple,
    rotated,
    scatter,
    sea,
    stretched,
)

OI = {"length_scale": 150, "background_error": 0.4}
LETKF = {"method": "letkf", "observed": "ssh", "localization": 500}


def regrid_sea(**options):
    return plfe.regrid(sea().ssh, **options)


def halved(field):
    """Arithmetic keeps the attributes in some releases of xarray, and drops them in others."""
    return field.copy(data=field.values / 2)


def interpolate(background=None, **options):
    background = halved(sea().ssh) if background is None else background
    return plfe.assimilate(background.assign_attrs(units="m"), observations(), **{**OI, **options})


def filled():
    return sea().ssh.fillna(-99.0)


def world():
    return grid(-177.3 + 13.1 * np.arange(27), -89.1 + 9.9 * np.arange(19))


def arctic():
    return grid(-179.3 + 11.9 * np.arange(30), 76.1 + 1.13 * np.arange(13))


def places():
    return points()[["lon", "lat"]]


def patches(graph):
    """The table in an order of its own. How patches are shared among tasks is not pinned."""
    table = graph.to_dataframe().drop(columns=["tile", "task"], errors="ignore")
    sides = ["xmin", "ymin", "xmax", "ymax"]
    table = table[["kind", *sides, *(f"window_{side}" for side in sides), "neighbours"]]
    rows = table.loc[table[sides].round(9).sort_values(sides).index].reset_index(drop=True)
    counts = {kind: count for kind, count in graph.counts().items() if count}
    return rows.to_xarray().assign_attrs(counts)


def approximation(u):
    x, y = (xr.DataArray(2 * scatter(150, step), dims="point") for step in (2, 3))
    slope = u.derivative(dx=1)(x, y)
    return xr.Dataset({"value": u(x, y), "slope": slope, "integral": u.integral()})


def peers():
    values, at = sea().ssh.values, (np.arange(0, 27, 1.3), np.arange(0, 35, 1.7))
    methods = baselines.bilinear, baselines.nearest_cubic, baselines.laplace_cubic
    found = {method.__name__: (("y", "x"), method(values, *at)) for method in methods}
    return xr.Dataset({**found, "near": (("j", "i"), baselines.near_land(np.isfinite(values)))})


def papers_functions():
    x, y = paper.rough_curve(6 * scatter(40, 2))
    functions = paper.gentle, paper.front, paper.logarithm, paper.chirp, paper.airy
    found = {f.__name__: ("point", f(x, y)) for f in functions}
    return xr.Dataset({**found, "smooth": (("xy", "point"), np.array(paper.smooth_curve(6 * x)))})


CASES = {
    "refine": lambda: plfe.regrid(sea(), refine=3),
    "refine-lazily": lambda: plfe.regrid(sea().chunk(lat=11), refine=3, patches_per_task=2),
    "refine-in-chunks": lambda: sea().ssh.plfe.regrid(refine=2, chunks={"lat": 20, "lon": 30}),
    "refine-layers": lambda: plfe.regrid(layers(), refine=2),
    "refine-stretched": lambda: plfe.regrid(stretched(), refine=3),
    "refine-globe": lambda: plfe.regrid(globe(), refine=2),
    "refine-curvilinear": lambda: plfe.regrid(curvilinear(), refine=2),
    "refine-polar": lambda: plfe.regrid(polar(), refine=2),
    "refine-named-axes": lambda: plfe.regrid(
        stretched().rename(x="a", y="b"), refine=2, x="a", y="b"
    ),
    "resolution": lambda: regrid_sea(resolution=0.37),
    "resolution-pair": lambda: regrid_sea(resolution=(0.4, 0.7)),
    "resolution-curvilinear": lambda: plfe.regrid(curvilinear(), resolution=0.5),
    "resolution-polar": lambda: plfe.regrid(polar(), resolution=70_000),
    "like": lambda: regrid_sea(like=box()),
    "like-other-longitudes": lambda: regrid_sea(like=box(west=320.93)),
    "like-curvilinear": lambda: regrid_sea(like=curvilinear().sst),
    "like-globe": lambda: plfe.regrid(globe(), like=world()),
    "like-polar-with-vectors": lambda: plfe.regrid(globe(), like=polar()),
    "like-rotated-with-vectors": lambda: plfe.regrid(globe(), like=rotated()),
    "polar-to-degrees": lambda: plfe.regrid(polar(), like=arctic()),
    "rotated-to-degrees": lambda: plfe.regrid(rotated(), like=box(1.07, 43.03, 0.913)),
    "curvilinear-to-degrees": lambda: plfe.regrid(curvilinear(), like=box()),
    "curvilinear-to-curvilinear": lambda: plfe.regrid(
        curvilinear(), like=curvilinear((17, 19), 0.571)
    ),
    "named-vectors": lambda: plfe.regrid(curvilinear(), like=box(), vectors=[("vo", "sst")]),
    "no-vectors": lambda: plfe.regrid(curvilinear()[["uo", "vo"]], like=box(), vectors=[]),
    "extend": lambda: regrid_sea(like=box(), extend=2),
    "domain": lambda: regrid_sea(refine=2, domain=bay()),
    "mask": lambda: plfe.regrid(filled(), refine=2, mask=sea().ssh.notnull()),
    "target-mask": lambda: regrid_sea(like=box(), target_mask=(box().lat + box().lon > 0)),
    "limits": lambda: regrid_sea(refine=2, limits=(-0.3, None)),
    "nearest": lambda: regrid_sea(like=box(), nearest=True),
    "error": lambda: regrid_sea(like=box(), error=True),
    "matern": lambda: regrid_sea(like=box(), prior=plfe.Matern(2.5, 0.4)),
    "paper-prior": lambda: plfe.regrid(globe().u, like=world(), prior="paper"),
    "cell-mean": lambda: regrid_sea(like=box(step=1.3, shape=(9, 12)), cell_mean=True),
    "cell-mean-globe": lambda: plfe.regrid(globe(), resolution=30, cell_mean=True),
    "cell-mean-curvilinear": lambda: plfe.regrid(curvilinear().sst, like=box(), cell_mean=True),
    "cell-mean-polar": lambda: plfe.regrid(polar(), like=arctic(), cell_mean=True),
    "sample": lambda: plfe.sample(sea().ssh, places()),
    "sample-options": lambda: plfe.sample(sea(), places(), extend=2, error=True, limits=(-1, 1)),
    "sample-times-and-depths": lambda: plfe.sample(layers().temp, points()),
    "sample-series": lambda: plfe.sample(layers(), points(), columns={"time": None}),
    "sample-curvilinear": lambda: plfe.sample(curvilinear().chunk(), places()),
    "sample-polar": lambda: plfe.sample(
        polar(), {"lon": 360 * scatter(30, 2), "lat": 90 - 14 * scatter(30, 3)}
    ),
    "gradient": lambda: plfe.gradient(sea().ssh),
    "gradient-globe": lambda: plfe.gradient(globe(), like=world()).drop_vars("v_d_dy"),  # It is 0.
    "gradient-stretched": lambda: plfe.gradient(stretched(), refine=2),
    "gradient-curvilinear": lambda: plfe.gradient(curvilinear().sst),
    "gradient-rotated": lambda: plfe.gradient(rotated(), resolution=0.7),
    "integrate": lambda: plfe.integrate(sea()),
    "integrate-domain": lambda: plfe.integrate(layers().temp, domain=bay(), mean=True),
    "integrate-globe": lambda: plfe.integrate(globe().q),
    "integrate-curvilinear": lambda: plfe.integrate(curvilinear().sst.chunk()),
    "integrate-polar": lambda: plfe.integrate(polar().ice, mean=True),
    "partition-field": lambda: patches(plfe.partition(sea().ssh)),
    "partition-part": lambda: patches(plfe.partition(globe().q, bounds=(52, -33, 171, 41))),
    "partition-curvilinear": lambda: patches(plfe.partition(curvilinear().sst)),
    "partition-domain": lambda: patches(plfe.partition(ring(), cells=7, bounds=(0, 0, 2, 2))),
    "approximate": lambda: approximation(plfe.approximate(ripple, ring(), cells=8)),
    "approximate-to-a-tolerance": lambda: approximation(
        plfe.approximate(ripple, lake(), tol=1e-10)
    ),
    "approximate-with-parameters": lambda: approximation(
        plfe.approximate(
            ripple, ring(), cells=(9, 8), parameters=plfe.Parameters(4, 1.5, 12), boundary="direct"
        )
    ),
    "approximate-on-a-grid": lambda: plfe.approximate(ripple, lake()).to_xarray(resolution=0.13),
    "oi": interpolate,
    "oi-matern": lambda: interpolate(covariance="matern32", error=0.1, reject=4),
    "oi-barriers": lambda: interpolate(barriers=True, background_error=0.3 + abs(sea().ssh) / 4),
    "oi-lazily": lambda: interpolate(domain=bay(), chunks=16),
    "oi-curvilinear": lambda: interpolate(halved(curvilinear().sst)),
    "oi-statistics": lambda: plfe.observation_statistics(interpolate()).to_xarray(),
    "letkf": lambda: plfe.assimilate(ensemble(), observations(), **LETKF),
    "letkf-inflated": lambda: plfe.assimilate(
        ensemble().rename(member="run"),
        observations(),
        member_dim="run",
        inflation=1.1,
        relaxation=0.3,
        **LETKF,
    ),
    "demo-ocean": lambda: plfe.demo_ocean((25, 33), steps=2, depths=[0, 200], seed=1),
    "demo-ocean-truth": lambda: plfe.demo_ocean((25, 33), truth_at=box()),
    "baselines": peers,
    "paper": papers_functions,
}


def stored_field():
    """What the recorded store and NetCDF file hold. One of its shards is all land."""
    fields = layers()[["temp", "basin"]].assign(ssh=sea().ssh.where(sea().lon < -31))
    return fields.assign_attrs(title="A generated sea").chunk(lat=-1, lon=18)


def stored_approximation():
    return plfe.approximate(
        ripple, plfe.Domain.from_polygon([(0, 0), (1, 0.1), (0.4, 0.9)]), cells=3
    )
