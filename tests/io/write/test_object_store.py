"""Output to a real S3 server, which the tests start on loopback."""

import logging
import subprocess
import sys
import uuid
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from aiobotocore.client import AioBaseClient
from moto.server import ThreadedMotoServer

import plfe
from support.clients import kill, start_client
from support.jobs import Job, contents, expected, source_values, wait_for

VALUES, CHUNK, SECRET = source_values(), (20, 20), "not-a-real-secret"


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        yield fsspec.filesystem("s3", use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(server):
    server.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


def objects(server, url):
    start = len(url.removeprefix("s3://")) + 1
    return {path[start:]: data for path, data in server.cat(server.find(url)).items()}


def test_a_run_is_killed_resumed_and_verified(server, bucket, tmp_path):
    job, out = Job(tmp_path), f"{bucket}/out.zarr"
    job.set("hold", 7)
    process = start_client(tmp_path, out, CHUNK)
    wait_for(lambda: len(server.find(out)) >= 10)
    kill(process)
    job.set("hold", None)
    stored = {name.split("/", 2)[2] for name in objects(server, out) if name.startswith("thrice")}
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(out)
    assert plfe.verify(out).problems == {".": "unfinished"}

    assert plfe.write(job.build(VALUES, CHUNK), out).resumed >= 10
    for place in stored:
        assert job.solved().count(",".join(str(20 * int(i)) for i in place.split("/"))) == 1
    xr.testing.assert_equal(xr.open_zarr(out), expected(VALUES))
    assert server.ls(bucket) == [out.removeprefix("s3://")]
    plfe.write(job.build(VALUES, CHUNK), tmp_path / "calm.zarr")
    assert objects(server, out) == contents(tmp_path / "calm.zarr")
    assert plfe.verify(out)
    server.rm_file(f"{out}/twice/c/2/2")
    assert plfe.verify(out).problems == {"twice/c/2/2": "missing"}


def test_overwriting_keeps_the_old_store_until_the_new_one_is_whole(server, bucket, tmp_path):
    job, out, old = Job(tmp_path), f"{bucket}/out.zarr", xr.Dataset({"old": ("x", [1.0])})
    plfe.write(old, out)
    with pytest.raises(plfe.InputError, match="exists"):
        plfe.write(old, out)
    job.set("fail", 2)
    with pytest.raises(RuntimeError):
        plfe.write(job.build(VALUES, (30, 40)), out, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(out), old)
    job.set("fail", None)
    plfe.write(job.build(VALUES, (30, 40)), out, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(out, consolidated=False), expected(VALUES))
    assert server.ls(bucket) == [out.removeprefix("s3://")]


@pytest.mark.parametrize("name", ["out.zarr", "out[1].zarr"])
def test_an_old_store_is_deleted_in_batches_and_nothing_else_is(server, bucket, monkeypatch, name):
    out, deletes = f"{bucket}/{name}", Counter()
    server.pipe_file(f"{bucket}/out1.zarr/h/c/0", b"a neighbour")
    plfe.write(xr.DataArray(np.ones(31), name="h").chunk(1), out)
    call = AioBaseClient._make_api_call

    async def counted(self, operation, arguments):
        deletes[operation] += f"{name}/" in str(arguments)
        return await call(self, operation, arguments)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", counted)
    plfe.write(xr.Dataset({"new": 1}), out, overwrite=True)
    assert not [path for path in server.find(bucket) if f"{name}/h/" in path]
    assert server.cat_file(f"{bucket}/out1.zarr/h/c/0") == b"a neighbour"
    if name == "out.zarr":
        assert deletes["DeleteObjects"] == 1
        assert deletes["DeleteObject"] < 8


def test_an_input_that_is_uploaded_again_starts_afresh(server, bucket, tmp_path):
    job, source, out = Job(tmp_path), f"{bucket}/in.nc", f"{bucket}/out.zarr"
    plfe.write(xr.Dataset({"h": (("y", "x"), VALUES + 1)}).chunk(30), source)
    job.set("fail", 2)
    with pytest.raises(RuntimeError):
        plfe.write(job.build(plfe.open_dataset(source).h.data, (30, 40)), out)
    job.set("fail", None)
    plfe.write(xr.Dataset({"h": (("y", "x"), VALUES)}), source, overwrite=True)
    with pytest.warns(plfe.PlfeWarning, match="afresh"):
        plfe.write(job.build(plfe.open_dataset(source).h.data, (30, 40)), out)
    xr.testing.assert_equal(xr.open_zarr(out), expected(VALUES))


def test_a_table_is_uploaded_whole(server, bucket):
    plfe.write(xr.Dataset({"t": ("point", [1.5, 2.5])}), f"{bucket}/out.csv")
    assert objects(server, bucket) == {"out.csv": b"t\r\n1.5\r\n2.5\r\n"}


def test_the_command_reads_and_writes_urls(server, bucket):
    plfe.write(plfe.demo_ocean(), f"{bucket}/in.nc")
    command = [Path(sys.executable).with_name("plfe"), "regrid", f"{bucket}/in.nc"]
    done = subprocess.run([*command, f"{bucket}/out.zarr", "--refine=2"], capture_output=True)
    assert done.returncode == 0
    assert SECRET.encode() not in done.stdout + done.stderr
    xr.testing.assert_equal(xr.open_zarr(f"{bucket}/out.zarr").thin(2), plfe.demo_ocean())


def test_a_prefix_that_is_not_a_store_is_refused(server, bucket):
    server.pipe_file(f"{bucket}/work.zarr/thesis.tex", b"years of work")
    with pytest.raises(plfe.InputError, match="not a Zarr store"):
        plfe.write(expected(VALUES), f"{bucket}/work.zarr", overwrite=True)
    assert objects(server, bucket) == {"work.zarr/thesis.tex": b"years of work"}


def test_credentials_reach_neither_the_store_nor_a_message(server, bucket):
    options = {"key": "testing", "secret": SECRET}
    report = plfe.write(expected(VALUES).chunk(), f"{bucket}/out.zarr", storage_options=options)
    assert not any(SECRET.encode() in data for data in objects(server, bucket).values())
    with pytest.raises(plfe.InputError, match="no-such-bucket") as caught:
        plfe.write(expected(VALUES), "s3://no-such-bucket/out.zarr", storage_options=options)
    assert SECRET not in f"{report} {caught.value} {caught.value.__context__}"


def test_requests_that_fail_now_and_then_are_retried(tmp_path, monkeypatch):
    memory = fsspec.get_filesystem_class("memory")
    pipe_file, failed = memory.pipe_file, set()

    def flaky(self, path, data):
        if path.endswith("c/1/1") and path not in failed:
            failed.add(path)
            raise ConnectionResetError("lost https://me:password@host/a?signature=1")
        pipe_file(self, path, data)

    monkeypatch.setattr(memory, "pipe_file", flaky)
    plfe.write(Job(tmp_path).build(VALUES), "memory://flaky/out.zarr")
    assert len(failed) == 2
    assert plfe.verify("memory://flaky/out.zarr")

    monkeypatch.setattr("plfe_pipeline.io.folder._ATTEMPTS", 1)
    with pytest.raises(OSError, match=r"failed: lost https://host/a\n") as caught:
        plfe.write(Job(tmp_path).build(VALUES), "memory://flaky/other.zarr")
    assert caught.value.__context__ is None
