import dask
import pytest

from support.jobs import Job


@pytest.fixture
def job(tmp_path):
    with dask.config.set(scheduler="sync"):
        yield Job(tmp_path)
