"""Real fields with nodes held out, and the errors of plfe and its peers at those nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

import plfe
from plfe import baselines

PEERS = {
    "bilinear": baselines.bilinear,
    "nearest fill + cubic": baselines.nearest_cubic,
    "Laplace fill + cubic": baselines.laplace_cubic,
}
# Each is a file, a variable and the slice to take.
MAIN_FIELDS = {
    "global SSH": ("ssh_global_20190223.nc", "adt", 0),
    "Black Sea SSH": ("ssh_blacksea_20160707.nc", "adt", 0),
    "OISST": ("oisst_global_2deg.nc", "sst", 0),
    "CMIP3 tos": ("tos_O1_2001-2002.nc", "tos", 0),
    "OSTIA": ("ostia_monthly.nc", "surface_temperature", 0),
    "BCSD tas": ("bcsd_obs_1999.nc", "tas", 0),
    "ERA-Interim u": ("eraint_uvz.nc", "u", 0),
    "ERA-Interim v": ("eraint_uvz.nc", "v", 0),
    "ERA-Interim z": ("eraint_uvz.nc", "z", 0),
}
OTHER_FIELDS = {
    "global ugos": ("ssh_global_20190223.nc", "ugos", 0),
    "global vgos": ("ssh_global_20190223.nc", "vgos", 0),
    "Black Sea sla": ("ssh_blacksea_20160707.nc", "sla", 0),
    "OISST anom": ("oisst_global_2deg.nc", "anom", 0),
    "CMIP3 tos, month 18": ("tos_O1_2001-2002.nc", "tos", 17),
    "OSTIA, month 51": ("ostia_monthly.nc", "surface_temperature", 50),
    "BCSD pr": ("bcsd_obs_1999.nc", "pr", 0),
    "ERA-Interim u, July, 500 hPa": ("eraint_uvz.nc", "u", 4),
    "ICE-5G topography": ("ice5g_21k_1deg.nc", "Topo", 0),
}


@dataclass
class Zone:
    """The held-out nodes of the coast, or of open water."""

    ratio: float  # plfe's RMS error over the best peer's
    best_peer: str
    nodes: int
    covered: int  # Nodes whose error is within two estimated standard errors.


def horizontal_slice(path, name, index):
    field = plfe.open_dataset(path)[name]
    place = np.unravel_index(index, field.shape[:-2])
    return field.isel(dict(zip(field.dims, place, strict=False))).load().astype(float)


def hold_out(fine, stride):
    """Keep every `stride`-th node both ways, and score the rest: (coast, open water).

    The coast is within two coarse cells of land. Peers wrap in longitude wherever plfe does.
    """
    coarse = fine[::stride, ::stride]
    x = coarse[coarse.dims[1]].values.astype(float)
    periodic = bool(np.isclose(len(x) * (x[-1] - x[0]) / (len(x) - 1), 360))
    rows, columns = ((size - 1) * stride + 1 for size in coarse.shape)
    fine = fine[:rows, : None if periodic else columns]
    result = plfe.regrid(coarse.rename("field"), like=fine, error=True)
    truth, ours = fine.values, result.field.values
    scored = np.isfinite(truth) & np.isfinite(ours)
    scored[::stride, ::stride] = False
    land = np.isnan(truth)
    coast = distance_transform_edt(~land) <= 2 * stride if land.any() else land
    ty, tx = (np.arange(size) / stride for size in truth.shape)
    errors = {
        name: peer(coarse.values, ty, tx, periodic=periodic) - truth for name, peer in PEERS.items()
    }

    def zone(chosen):
        if not chosen.any():
            return None
        norms = {name: np.linalg.norm(error[chosen]) for name, error in errors.items()}
        best, error = min(norms, key=norms.get), np.abs(ours - truth)[chosen]
        covered = np.count_nonzero(error <= 2 * result.field_error.values[chosen])
        return Zone(np.linalg.norm(error) / norms[best], best, len(error), covered)

    return zone(scored & coast), zone(scored & ~coast)
