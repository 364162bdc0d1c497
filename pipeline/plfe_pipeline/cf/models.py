"""What the common models leave unsaid in their files. Each model is one record."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import xarray as xr

# Where in a cell a variable is: its centre, its face across x or across y, or its corner.
Point = Literal["centre", "u", "v", "corner"]


@dataclass(frozen=True)
class Model:
    """One model's conventions. Each pattern must match a whole name."""

    name: str
    marks: str  # a dimension, variable or global attribute that only this model's files have
    ocean: bool = True
    # For each point, the variables that are nonzero on water, in the order of preference.
    masks: Mapping[Point, tuple[str, ...]] = field(default_factory=dict)
    # The variables or dimensions that are at each point, for files that do not say.
    at_point: Mapping[Point, str] = field(default_factory=dict)
    # For each staggered dimension: the centres' dimension, and how many cells on from them it is
    # when the two have one length.
    staggered: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    # Components along the grid, as "u,v u10,v10", by their standard name with {} for x or y.
    vectors: Mapping[str, str] = field(default_factory=dict)
    # The angle from east to the grid's x: in radians, or as its cosine and its sine.
    rotations: tuple[tuple[str, ...], ...] = ()
    dry: tuple[str, ...] = ()  # those of `masks` that are nonzero on land instead
    positions: str = ""  # the variables that hold positions, whether or not a field is at them

    @property
    def mask_names(self) -> set[str]:
        return {name for names in self.masks.values() for name in names}

    @property
    def supporting(self) -> set[str]:
        """The variables that are needed to read the others."""
        return self.mask_names | {name for names in self.rotations for name in names}

    @property
    def pairs(self) -> dict[tuple[str, ...], str]:
        """The standard name of each pair of components."""
        listed = self.vectors.items()
        return {tuple(pair.split(",")): form for form, pairs in listed for pair in pairs.split()}

    def point_of(self, name: Hashable, dims: tuple[Hashable, ...]) -> Point | None:
        """Where a variable is, if its name or its dimensions say."""
        for point, names in self.masks.items():
            if name in names:
                return point
        for point, pattern in self.at_point.items():
            if any(re.fullmatch(pattern, str(word)) for word in (name, *dims)):
                return point
        return None


_CURRENT, _BAROTROPIC = "sea_water_{}_velocity", "barotropic_sea_water_{}_velocity"
_SURFACE, _ICE = "surface_sea_water_{}_velocity", "sea_ice_{}_velocity"
_STRESS, _WIND = "surface_downward_{}_stress", "{}_wind"

_DRY = ("dryFlagNode", "dryFlagElement", "dryFlagSide", "wetdry_node", "wetdry_elem", "wetdry_side")

MODELS = [
    Model(
        "ROMS or CROCO",
        r"(xi|eta)_(rho|u|v)|(lon|mask)_rho",
        masks={
            "centre": ("mask_rho",),
            "u": ("mask_u",),
            "v": ("mask_v",),
            "corner": ("mask_psi",),
        },
        at_point={"corner": "xi_psi", "u": "xi_u", "v": "eta_v"},
        staggered={
            "xi_u": ("xi_rho", 0.5),
            "xi_v": ("xi_rho", 0),
            "xi_psi": ("xi_rho", 0.5),
            "eta_u": ("eta_rho", 0),
            "eta_v": ("eta_rho", 0.5),
            "eta_psi": ("eta_rho", 0.5),
        },
        vectors={
            _CURRENT: "u,v u_detided,v_detided",
            _BAROTROPIC: "ubar,vbar ubar_detided,vbar_detided",
            _SURFACE: "u_sur,v_sur",
            _ICE: "uice,vice Uice,Vice",
            _STRESS: "sustr,svstr",
            _WIND: "Uwind,Vwind",
            "sea_floor_{}_stress": "bustr,bvstr",
            "sea_surface_wave_stokes_drift_{}_velocity": "u_stokes,v_stokes ust,vst",
        },
        rotations=(("angle",),),
        positions=r"([xy]|lon|lat)_(rho|u|v|psi|vert)",
    ),
    Model("FVCOM", r"wet_(nodes|cells)|sigl(ay|ev)", masks={"centre": ("wet_nodes", "wet_cells")}),
    Model("SCHISM", r"nSCHISM_hgrid_(node|face|edge)", masks={"centre": _DRY}, dry=_DRY),
    Model(
        "WRF or WPS",
        r"(south_north|west_east)(_stag)?",
        ocean=False,
        at_point={"u": "west_east_stag", "v": "south_north_stag"},
        staggered={
            "west_east_stag": ("west_east", -0.5),
            "south_north_stag": ("south_north", -0.5),
        },
        vectors={_WIND: "U,V U10,V10 UU,VV", _CURRENT: "UOCE,VOCE"},
        rotations=(("COSALPHA", "SINALPHA"),),
    ),
    Model(
        "MOM6",
        r"[xy]q|[xy]h|geolon_[uvc]",
        masks={"centre": ("wet",), "u": ("wet_u",), "v": ("wet_v",), "corner": ("wet_c",)},
        at_point={"u": "xq", "v": "yq"},
        staggered={"xq": ("xh", 0.5), "yq": ("yh", 0.5)},
        vectors={
            _CURRENT: "u,v uo,vo",
            _SURFACE: "ssu,ssv SSU,SSV",
            _STRESS: "taux,tauy tauuo,tauvo",
        },
    ),
    Model(
        "POP or CICE",  # Their U points are the cells' corners, and hold both components.
        r"[TU]LONG?|KM[TU]",
        masks={"centre": ("KMT", "tmask"), "u": ("KMU", "umask")},
        at_point={
            "u": "ANGLE|UAREA|D[XY]U|HU|HU[SW]",
            "centre": "ANGLET|TAREA|D[XY]T|HT|HT[NE]|REGION_MASK",
        },
        vectors={
            _CURRENT: "UVEL,VVEL uocn,vocn",
            _BAROTROPIC: "SU,SV",
            _ICE: "uvel,vvel uvel_d,vvel_d siu,siv",
            _STRESS: "TAUX,TAUY strairx,strairy",
            _WIND: "uatm,vatm",
            "upward_{}_stress_at_sea_ice_base": "strocnx,strocny",
        },
        rotations=(("ANGLE",),),
    ),
    Model(
        "MITgcm",
        r"[ij]_g|[XY]p1|[XY]G|hFac[CWS]|mask[CWS]",
        masks={"centre": ("maskC", "hFacC"), "u": ("maskW", "hFacW"), "v": ("maskS", "hFacS")},
        at_point={"u": "i_g|Xp1|XG", "v": "j_g|Yp1|YG"},
        staggered={
            "i_g": ("i", -0.5),
            "Xp1": ("X", -0.5),
            "XG": ("XC", -0.5),
            "j_g": ("j", -0.5),
            "Yp1": ("Y", -0.5),
            "YG": ("YC", -0.5),
        },
        vectors={
            _CURRENT: "U,V UVEL,VVEL UVELMASS,VVELMASS",
            _ICE: "SIuice,SIvice UICE,VICE",
            _STRESS: "oceTAUX,oceTAUY",
        },
        rotations=(("CS", "SN"), ("AngleCS", "AngleSN")),
    ),
    Model(
        "NEMO",
        r"time_counter|depth[tuvw]|glam[tuvf]|tmask(util)?|nav_lev|nav_lon_grid_.|x_grid_.",
        masks={
            "centre": ("tmask", "tmaskutil"),
            "u": ("umask", "umaskutil"),
            "v": ("vmask", "vmaskutil"),
            "corner": ("fmask", "fmaskutil"),
        },
        at_point={
            "u": r"depthu|x_grid_U|e[123]uw?(_0)?|uo(ce|s)?|vozocrtx|ssu|tauuo|sozotaux|utau",
            "v": r"depthv|x_grid_V|e[123]vw?(_0)?|vo(ce|s)?|vomecrty|ssv|tauvo|sometauy|vtau",
            "corner": r"e[123]f(_0)?|ff(_f)?",
            "centre": r".*",
        },
        vectors={
            _CURRENT: "uo,vo uoce,voce vozocrtx,vomecrty un,vn",
            _SURFACE: "uos,vos ssu,ssv",
            _ICE: "sivelu,sivelv uice_ipa,vice_ipa",
            _STRESS: "tauuo,tauvo sozotaux,sometauy utau,vtau",
        },
    ),
    Model(
        "GRIB",
        r"GRIB_edition|GRIB_uvRelativeToGrid",
        ocean=False,
        vectors={
            _WIND: "u,v u10,v10 u100,v100 u200,v200 ugust,vgust",
            "{}_storm_motion": "ustm,vstm",
        },
    ),
    Model("CMIP ocean", r"(modeling_)?realm=(ocean|seaIce|ocnBgchem).*"),
]
UNKNOWN = Model("", "", ocean=False)


def model_of(obj: xr.Dataset | xr.DataArray) -> Model:
    """The first model whose marks the object has."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    realms = (f"{key}={obj.attrs[key]}" for key in ("realm", "modeling_realm") if key in obj.attrs)
    grib = {key for v in variables.values() for key in v.attrs if str(key).startswith("GRIB_uv")}
    words = [*map(str, (*obj.dims, *variables, *obj.attrs, *grib)), *realms]
    marked = (model for model in MODELS if any(re.fullmatch(model.marks, word) for word in words))
    return next(marked, UNKNOWN)


def point_of_position(name: Hashable) -> Point | None:
    """Which point a longitude is for, if its name says, as `lon_u`, `ULONG` and `glamv` do."""
    rest = re.sub(r"^x(?=lon)|nav_|geo|long(itude)?|lon|glam|grid|_", "", str(name).lower())
    points: dict[str, Point] = {"u": "u", "v": "v", **dict.fromkeys(("f", "psi", "c"), "corner")}
    return "centre" if rest in ("t", "rho", "m") else points.get(rest)
