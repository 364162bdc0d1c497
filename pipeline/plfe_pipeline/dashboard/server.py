"""Serve the dashboard."""

import asyncio
import contextlib
import socket
import threading
import webbrowser
from collections.abc import Callable
from functools import cache

import dask.threaded
import panel as pn
from dask.system import CPU_COUNT
from panel.io.server import get_server

import plfe
from plfe_pipeline.dashboard.data.shown_dataset import ShownDataset
from plfe_pipeline.dashboard.page import build

_LARGEST_MESSAGE = 150 * 10**6  # An upload of 100 MB grows by a third in transit.
_USUAL_PORT = 5006
_LOOPBACK = ("127.0.0.1", "localhost")


def serve(
    shown: ShownDataset,
    address: str,
    port: int | None,
    browser: bool,
    announce: Callable[[str], None],
) -> None:
    """Serve until interrupted. `announce` is given the URL once it answers."""
    # A few threads bound the memory. Naming the scheduler saves Dask from importing distributed.
    threads = dask.config.set(scheduler=dask.threaded.get, num_workers=min(4, CPU_COUNT))
    with threads, contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_serve(shown, address, port, browser, announce))


async def _serve(
    shown: ShownDataset,
    address: str,
    port: int | None,
    browser: bool,
    announce: Callable[[str], None],
) -> None:
    port = _free_port(address, port)
    # Only pages from these origins may connect, which keeps other web sites out.
    hosts = {*_LOOPBACK, address}
    if address not in _LOOPBACK:
        hosts |= {socket.gethostname(), socket.getfqdn()}
    server = get_server(
        lambda: _page(shown),
        port=port,
        address=address,
        title="plfe",
        websocket_origin=[f"{host}:{port}" for host in sorted(hosts)],
        websocket_max_message_size=_LARGEST_MESSAGE,
    )
    server.start()
    url = f"http://{address}:{port}/"
    announce(url)
    if browser:
        webbrowser.open(url)
    await asyncio.Event().wait()


def _free_port(address: str, port: int | None) -> int:
    if port is None:  # A second dashboard must open beside the first.
        with contextlib.suppress(plfe.InputError):
            return _free_port(address, _USUAL_PORT)
        port = 0
    try:
        with socket.create_server((address, port)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        raise plfe.InputError(
            f"Cannot listen on port {port} of {address}: {str(error.strerror).partition(' (')[0]}. "
            "Check --address, and choose another --port (0 takes any free one)."
        ) from error


def _page(shown: ShownDataset) -> pn.Column:
    pn.state.onload(lambda: _warm_up_soon(shown))
    return build(shown)


@cache
def _warm_up_soon(shown: ShownDataset) -> None:
    """Load what the first zoom needs, while the user takes in the first picture."""
    timer = threading.Timer(1.0, _warm_up, [shown])
    timer.daemon = True
    timer.start()


def _warm_up(shown: ShownDataset) -> None:
    """Fit a small field of the first variable's type, since each type has kernels of its own."""
    for name in shown.variables()[:1]:
        first = shown.plane(name, tuple((dim, 0) for dim in shown.levels(name)), False)
        ocean = plfe.demo_ocean((48, 64)).astype(first.field.dtype).chunk()
        plfe.Regridder(ocean, refine=2)(ocean).compute()
