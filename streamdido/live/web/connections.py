"""aiohttp sets no limit on connections, on the wait for a first request, or on an unread reply."""

from __future__ import annotations

import asyncio
import time
from dataclasses import dataclass, field

from aiohttp import web

from streamdido.live import limits
from streamdido.live.logs import Refusals


@dataclass
class _Watched:
    has_asked: bool = False
    unsent: int = 0
    moved: float = field(default_factory=time.monotonic)  # when the client last did its part


class Connections:
    def __init__(self, refusals: Refusals) -> None:
        self._refusals = refusals
        self._watched: dict[web.RequestHandler, _Watched] = {}

    def accept(self, server: web.Server) -> asyncio.Protocol:
        if len(server.connections) >= limits.CONNECTIONS:
            self._refusals.log(
                "http", "", f"the limit of {limits.CONNECTIONS} connections is reached"
            )
            return _Refusing()
        handler = server()
        self._watched[handler] = _Watched()
        return handler

    def note_request(self, request: web.Request) -> None:
        if watched := self._watched.get(request.protocol):
            watched.has_asked = True

    async def drop_the_stalled(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(limits.SLOW_CLIENT_SECONDS / 10)
            for handler, watched in list(self._watched.items()):
                self._check(handler, watched)

    def _check(self, handler: web.RequestHandler, watched: _Watched) -> None:
        transport, now = handler.transport, time.monotonic()
        unsent = transport.get_write_buffer_size() if transport else 0
        is_reading = not unsent or unsent < watched.unsent
        if transport and watched.has_asked and is_reading:
            watched.moved = now
        watched.unsent = unsent
        is_gone = transport is None and watched.has_asked
        if is_gone or now - watched.moved > limits.SLOW_CLIENT_SECONDS:
            del self._watched[handler]
            if transport:
                self._drop(transport, unsent)

    def _drop(self, transport: asyncio.Transport, unsent: int) -> None:
        if unsent:
            peer = (transport.get_extra_info("peername") or [""])[0]
            self._refusals.log("http", peer, "it left its replies unread")
        transport.abort()


class _Refusing(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
