"""Cluster files, and the examples in deploy/."""

import dataclasses
import os
import ssl
import sys
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import xarray as xr
import yaml
from dask_jobqueue import PBSCluster, SLURMCluster

import plfe
from plfe_pipeline.engine.cluster.jobqueue import batch_arguments
from plfe_pipeline.engine.cluster.spec import read_cluster_file
from plfe_pipeline.engine.cluster.start import kubernetes_arguments, started
from support.commands import command
from support.jobs import Job, expected, source_values

DEPLOY = Path(__file__).parents[3] / "deploy"
OPERATOR = "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def test_a_local_cluster_grows_with_the_work_and_speaks_tls(tmp_path):
    spec = dataclasses.replace(read_cluster_file(DEPLOY / "clusters/local.yaml"), workers=(0, 2))
    job = Job(tmp_path)
    job.set("pause", 0.1)
    with started(spec) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1")
        assert (
            client.security.get_connection_args("client")["ssl_context"].verify_mode
            == ssl.CERT_REQUIRED
        )
        assert not client.nthreads()
        plfe.write(job.build(source_values(), (10, 20)), tmp_path / "out.zarr")
        assert len(client.cluster.worker_spec) == 2
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), expected(source_values()))


@pytest.mark.parametrize(
    ("name", "kind", "lines"),
    [
        (
            "slurm",
            SLURMCluster,
            ["--cpus-per-task=8", "--mem=15G", "-t 01:00:00", "--nworkers 8", "--tls-key"],
        ),
        ("pbs", PBSCluster, ["ncpus=16:mem=30GB", "walltime=02:00:00", "--nworkers 16"]),
    ],
)
def test_batch_examples_give_the_right_job_scripts(tmp_path, monkeypatch, name, kind, lines):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    spec = read_cluster_file(DEPLOY / f"clusters/{name}.yaml")
    with kind(
        **batch_arguments(dataclasses.replace(spec, interface=None, host="127.0.0.1"))
    ) as cluster:
        script = cluster.job_script()
    for line in [*lines, "--nthreads 1", "--memory-limit 1.86GiB", "://127.0.0.1:"]:
        assert line in script


def test_a_batch_system_that_refuses_the_job_gives_one_message(tmp_path, monkeypatch):
    monkeypatch.setattr(
        SLURMCluster.job_cls, "submit_command", "sh -c 'echo no such queue >&2; exit 1'"
    )
    (tmp_path / "c.yaml").write_text("kind: slurm\nmemory: 1GB\nhost: 127.0.0.1\n")
    with pytest.raises(plfe.InputError, match=r"slurm cluster: no such queue$"):
        started(read_cluster_file(tmp_path / "c.yaml")).__enter__()


@pytest.fixture
def batch_system(tmp_path, monkeypatch):
    """A SLURM that runs each job here and now. The file `failures` says how many are to fail."""
    programs = {
        "sbatch": """n=$(($(cat submitted 2>/dev/null || echo 0) + 1)); echo $n > submitted
            if [ $n -le $(cat failures) ]; then echo "No module named plfe ($n)" > slurm-$n.out
            else cp "$1" job-$n; setsid sh job-$n > slurm-$n.out 2>&1 < /dev/null &
            echo $! > $n.pid; fi
            echo Submitted batch job $n""",
        "squeue": "ls | sed -n 's/.pid$//p'",
        "scancel": "if [ -f $1.pid ]; then env kill -TERM -- -$(cat $1.pid); rm $1.pid; fi",
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("plfe_pipeline.engine.cluster.jobqueue._ASK_SECONDS", 0)
    monkeypatch.setattr("plfe_pipeline.engine.cluster.jobqueue._WATCH_SECONDS", 0.1)
    options = {"worker_extra_args": ["--host 127.0.0.1"], "local_directory": str(tmp_path)}
    spec = {"kind": "slurm", "memory": "1GB", "host": "127.0.0.1", "options": options}
    Path("c.yaml").write_text(yaml.safe_dump(spec))
    plfe.demo_ocean().to_netcdf("in.nc")


@pytest.mark.skipif(sys.platform != "linux", reason="the batch system is a set of shell scripts")
class TestJobsThatEndBeforeTheirWorkerConnects:
    def test_they_are_replaced(self, batch_system):
        Path("failures").write_text("2")
        with started(read_cluster_file("c.yaml")):
            plfe.write(plfe.open_dataset("in.nc"), "out.zarr")
        assert Path("submitted").read_text() == "3\n"
        xr.testing.assert_equal(xr.open_zarr("out.zarr"), plfe.demo_ocean())

    @pytest.mark.parametrize(
        "job", [["regrid", "in.nc", "o.zarr", "--refine=2"], ["integrate", "in.nc"]]
    )
    def test_the_last_one_is_reported_with_its_log(self, batch_system, job):
        Path("failures").write_text("99")
        message = command(*job, "--cluster=c.yaml", status=1).stderr
        assert "4 slurm jobs in a row ended before a worker connected" in message
        assert message.endswith("slurm-4.out ends:\nNo module named plfe (4)\n")


def assert_valid(resource):
    version = kubernetes_validate.latest_version()
    if resource["kind"] != "DaskCluster":
        kubernetes_validate.validate(resource, version, strict=True)
        return
    definition = yaml.safe_load((files("dask_kubernetes") / OPERATOR).read_text())
    jsonschema.validate(resource, definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"])
    # The operator's schema lets unknown keys through, and Kubernetes's own does not.
    spec = resource["spec"]
    parts = [("Pod", spec[role]["spec"]) for role in ("scheduler", "worker")]
    for kind, part in [*parts, ("Service", spec["scheduler"]["service"])]:
        assert_valid({"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": part})


def test_kubernetes_manifests_match_their_schemas():
    texts = [path.read_text() for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))]
    resources = [resource for text in texts for resource in yaml.safe_load_all(text)]
    assert [resource["kind"] for resource in resources] == ["ConfigMap", "DaskCluster", "Job"]
    for resource in resources:
        assert_valid(resource)
    resources[1]["spec"]["worker"]["spec"]["containers"][0]["imgae"] = "typo"
    with pytest.raises(kubernetes_validate.ValidationError):
        assert_valid(resources[1])


def test_the_kubernetes_example_asks_the_operator_for_a_valid_cluster():
    from dask_kubernetes.operator import KubeCluster, make_cluster_spec

    arguments = kubernetes_arguments(read_cluster_file(DEPLOY / "clusters/kubernetes.yaml"))
    assert arguments.keys() <= KubeCluster.__init__.__kwdefaults__.keys()
    used = ("image", "n_workers", "resources", "env", "worker_command")
    resource = make_cluster_spec("plfe", **{key: arguments[key] for key in used})
    assert_valid(resource)
    assert resource["spec"]["worker"]["replicas"] == 32


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_read(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes(
        "# Bjørn's\r\nKind: Local\r\nworkers: '3'\r\nmemory: 2 GiB\r\n".encode(encoding)
    )
    spec = read_cluster_file(tmp_path / "c.yaml")
    assert (spec.kind, spec.workers, spec.memory) == ("local", (3, 3), 2**31)


def test_a_value_in_a_code_page_is_not_guessed(tmp_path):
    text = "kind: local\noptions: {local_directory: /scratch/Иван}"
    (tmp_path / "c.yaml").write_bytes(text.encode("cp1251"))
    with pytest.raises(plfe.InputError, match="as UTF-8"):
        read_cluster_file(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "keys and values"),
        ("kind: [", "line 1"),
        ("kind: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("kind: lsf", "one of local, slurm"),
        ("kind: local\nworker: 2", "Did you mean workers"),
        ("kind: local\nworkers: 0", "at least 1"),
        ("kind: local\nworkers: {minimum: 4, maximum: 2}", "at least 4"),
        ("kind: local\nmemory: 4", "with its unit"),
        ("kind: local\nworkers_per_job: 2", "only for slurm"),
        ("kind: local\ntls: {ca_file: a, cert: b, key: c}", "no file"),
        ("kind: slurm\nmemory: 1GB", "interface"),
        ("kind: slurm\nhost: login", "memory"),
        ("kind: pbs\nmemory: 1GB\nhost: login\noptions: {walltime: 12:00:00}", "quotes"),
        ("kind: kubernetes\nmemory: 1GB", "image"),
    ],
)
def test_a_bad_file_is_refused_with_its_fault(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(plfe.InputError, match=rf"c\.yaml.*{message}"):
        read_cluster_file(tmp_path / "c.yaml")
