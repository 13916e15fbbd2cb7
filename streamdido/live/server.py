"""Putting the service together, and running it until a signal says stop."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.feeds.mllp import MllpListener
from streamdido.live.feeds.payloads import Payloads
from streamdido.live.feeds.recorder import RecorderListener
from streamdido.live.feeds.watch import Watcher
from streamdido.live.service import Policy, Service
from streamdido.live.store.folder import Opened
from streamdido.live.web.access import Access, Address
from streamdido.live.web.api import Api
from streamdido.live.web.metrics import Metrics
from streamdido.live.web.site import RECORDER_PATH, Site
from streamdido.live.web.views import Views

log = logging.getLogger(__name__)


async def run_server(
    opened: Opened,
    policy: Policy,
    access: Access,
    payloads: Payloads,
    watch: Path | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    _raise_file_limit()
    loop, service = asyncio.get_running_loop(), Service(opened, policy)
    mllp, recorder = MllpListener(service, payloads, access), RecorderListener(service, payloads)
    mllp_address = None
    site = Site(
        access,
        [
            *Api(service, payloads).routes(),
            *Views(service, lambda: mllp_address).routes(),
            web.get("/metrics", Metrics(service).get),
            web.get(RECORDER_PATH, recorder.serve),
        ],
    )
    await site.runner.setup()
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, lambda *_: loop.call_soon_threadsafe(service.stop))
    servers: list[asyncio.Server] = []

    async def listen(option: str, address: Address, starting: Awaitable[asyncio.Server]) -> Address:
        try:
            servers.append(await starting)
        except OSError as error:
            raise InputError(
                f"cannot listen on {address}: {error.strerror}; choose another with {option}"
            ) from None
        return address._replace(port=servers[-1].sockets[0].getsockname()[1])

    watching = None
    try:
        if access.mllp:
            starting = asyncio.start_server(
                mllp.serve, *access.mllp, ssl=access.mllp_tls, backlog=limits.CONNECTIONS
            )
            mllp_address = str(await listen("--mllp", access.mllp, starting))
        starting = loop.create_server(
            site.protocol, *access.http, ssl=access.http_tls, backlog=1024
        )
        url = f"http{'s' * bool(access.http_tls)}://{await listen('--http', access.http, starting)}"
        if watch:
            watching = asyncio.create_task(Watcher(service, payloads.names.matcher, watch).run())
            watching.add_done_callback(lambda _: service.stop())
        gc.freeze()  # full collections would otherwise walk all the imported modules, mid-message
        log.info(
            "ready", extra={"http": url, "mllp": mllp_address, "pipeline": opened.pipeline.name}
        )
        if on_ready:
            on_ready(url)
        await service.run()
    finally:
        for server in servers:
            server.close()
        mllp.close()
        await recorder.close()
        await site.runner.cleanup()
        if watching:
            watching.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await watching
    log.info("stopped")


def _raise_file_limit() -> None:
    """Each monitor holds a connection, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            wanted = max(soft, 2 * limits.CONNECTIONS + 256)
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )
