"""An array that is made from another in the same output."""

from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.write.shard_tasks import ShardFile
from support.jobs import Job, expected, source_values


def with_totals(dataset):
    return dataset.assign(
        rows=dataset.twice.sum("x"), flipped=dataset.thrice[::-1, 25:].rename(x="u")
    )


@pytest.mark.parametrize("chunk", [(20, 20), (7, 9), (4, 5)], ids=["land", "uneven", "joined"])
def test_it_is_made_from_the_stored_shards(tmp_path, chunk):
    job = Job(tmp_path)
    plfe.write(with_totals(job.build(source_values(), chunk)), tmp_path / "out.zarr")
    stored = xr.load_dataset(tmp_path / "out.zarr")
    xr.testing.assert_allclose(stored, with_totals(expected(source_values())))
    assert set(Counter(job.solved()).values()) == {1}


def test_a_shard_lost_in_between_is_an_error_and_is_solved_again(tmp_path, monkeypatch):
    job, out, put = Job(tmp_path), tmp_path / "out.zarr", ShardFile.__call__

    def losing(self, block):
        receipt = put(self, block)
        if self.name == "twice/c/1/1":
            self.shards.store.remove_file(self.name)
        return receipt

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(ShardFile, "__call__", losing)
        with pytest.raises(OSError, match="twice/c/1/1 was lost"):
            plfe.write(with_totals(job.build(source_values())), out)
    plfe.write(with_totals(job.build(source_values())), out)
    np.testing.assert_allclose(xr.open_zarr(out).rows, 2 * np.nansum(source_values(), axis=1))
    assert len(job.solved()) == 13
