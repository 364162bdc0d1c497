"""Clients in processes of their own, which a test can kill."""

import multiprocessing
import os
from contextlib import nullcontext

from support.jobs import Job, source_values

# Forking from a server that has done the imports starts a client in milliseconds.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["distributed", "plfe_pipeline.io.write.writer", "s3fs", "zarr"])


def start_client(folder, out, chunk, scheduler=None, **options):
    arguments = (folder, str(out), chunk, scheduler, options, dict(os.environ))
    process = _CONTEXT.Process(target=_write, args=arguments, daemon=True)
    process.start()
    return process


def kill(process):
    process.kill()
    process.join()


def _write(folder, out, chunk, scheduler, options, environment):
    from distributed import Client

    import plfe

    os.environ.update(environment)
    with Client(scheduler) if scheduler else nullcontext():
        plfe.write(Job(folder).build(source_values(), chunk), out, **options)
