"""Files as their makers wrote them are opened, stopped half-way, resumed and read back."""

import dask
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.write.shard_tasks import ShardFile

MODELS = """cmip5_bcc_csm1_zos cmip6_bcc_esm1_pbo cmip6_cesm2_tos cmip6_cnrm_tos
    cmip6_ecearth3_deptho cmip6_gfdl_areacello gaussian_with_groups nemo_gyre_T nemo_gyre_U
    nemo_gyre_V nemo_gyre_mesh_mask nemo_orca025_northsea_U roms_arctic20_zlevels roms_nordic
    wps_geo_em wrfout_moving_nest"""
FILES = {
    **{f"models/{name}.nc": None for name in MODELS.split()},
    **{f"satellites/{n}.nc": None for n in ("amsr2_l2p", "ascat_l2_winds", "goes16_cloud_top")},
    "grib/nam_lambert.grib2": "isobaricInhPa",
    "grib/regular_msl.grib": None,
    "grib/reduced_gaussian.grib": None,
}


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_is_written_whole_in_two_goes(real_file, tmp_path, monkeypatch, name, suffix):
    def opened():
        dataset = plfe.open_dataset(real_file(name), group=FILES[name])
        longest = max(dataset.data_vars.values(), key=np.size).dims[-1]
        halves = {longest: dataset.sizes[longest] // 2 + 1}
        return plfe.open_dataset(real_file(name), group=FILES[name], chunks=halves)

    out, put, written = tmp_path / f"out{suffix}", ShardFile.__call__, []

    def until_one_is_stored(self, block):
        if any(written):
            raise RuntimeError("stopped")
        receipt = put(self, block)
        written.append(receipt.size)
        return receipt

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(ShardFile, "__call__", until_one_is_stored)
        with pytest.raises(RuntimeError, match="stopped"):
            plfe.write(opened(), out)
    source = opened()
    assert plfe.write(source, out).resumed >= 1
    with xr.open_dataset(out, decode_timedelta="step" in source.coords) as stored:
        xr.testing.assert_equal(stored.reset_coords(), source.reset_coords())
