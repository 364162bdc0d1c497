"""A failure here means that dask-jobqueue has changed, and jobqueue_internals.py must follow it."""

from dask_jobqueue import SLURMCluster

from plfe_pipeline.engine.cluster import jobqueue_internals as internals


def test_jobs_are_submitted_named_and_forgotten_and_their_certificates_deleted(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(SLURMCluster.job_cls, "submit_command", "sh -c 'echo 17'")
    monkeypatch.setattr(SLURMCluster.job_cls, "cancel_command", "true")
    scheduler = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"security": True, "shared_temp_directory": tmp_path, "scheduler_options": scheduler}
    with SLURMCluster(cores=1, memory="1GB", **options) as cluster:
        cluster.sync(internals.submit_jobs, cluster, 2)
        first, second = sorted(internals.wanted_jobs(cluster))
        assert internals.job_ids(cluster) == {first: "17", second: "17"}
        cluster.sync(internals.forget_jobs, cluster, [first])
        assert internals.job_ids(cluster).keys() == internals.wanted_jobs(cluster) == {second}
        assert len(list(tmp_path.iterdir())) == 3
        internals.delete_certificates(cluster)
        assert not list(tmp_path.iterdir())
