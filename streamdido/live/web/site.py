"""The HTTP application: its routes, and the checks that every request passes first."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.service import Unavailable
from streamdido.live.web.access import Access

RECORDER_PATH = "/socket.io/"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Site:
    def __init__(self, access: Access, routes: Iterable[web.RouteDef]) -> None:
        self._access = access
        self._mute: dict[web.RequestHandler, asyncio.TimerHandle] = {}

        @web.middleware
        async def guard(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            try:
                refusal = self._refusal(request)
                return await handler(request) if refusal is None else refusal
            except InputError as error:
                return _error(400, str(error))
            except Unavailable as error:
                return _error(503, str(error), {"Retry-After": "5"})
            except web.HTTPRequestEntityTooLarge:
                return _error(413, f"the body is over the limit of {limits.BODY_BYTES} bytes")
            except web.HTTPError as error:
                return _error(error.status, error.reason)

        app = web.Application(middlewares=[guard], client_max_size=limits.BODY_BYTES)
        app.add_routes(routes)
        app.on_response_prepare.append(_add_headers)
        self.runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=2, keepalive_timeout=75, lingering_time=2
        )

    def protocol(self) -> asyncio.Protocol:
        """aiohttp sets no limit on connections, nor on the wait for a first request."""
        server = self.runner.server
        assert server is not None
        if len(server.connections) >= limits.CONNECTIONS:
            return _Refusing()
        handler = server()
        loop = asyncio.get_running_loop()
        self._mute[handler] = loop.call_later(
            limits.SLOW_CLIENT_SECONDS, self._drop_if_mute, handler
        )
        return handler

    def _drop_if_mute(self, handler: web.RequestHandler) -> None:
        del self._mute[handler]
        if handler.transport:
            handler.transport.abort()

    def _refusal(self, request: web.Request) -> web.Response | None:
        access, path, headers = self._access, request.path, request.headers
        if timer := self._mute.pop(request.protocol, None):
            timer.cancel()
        if objection := access.objection(headers.get("Host", "localhost"), headers.get("Origin")):
            return _error(403, objection)
        if access.has_token(headers.get("Authorization", "")):
            return None
        if path == RECORDER_PATH:
            if not access.admits_monitor(request.remote or "", through_http=True):
                return _error(403, "this sender is not on the allow-list (--allow)")
        elif access.token and path not in ("/", "/healthz") and not path.startswith("/page/"):
            challenge = {"WWW-Authenticate": "Bearer"}
            return _error(401, "send the token as `Authorization: Bearer TOKEN`", challenge)
        return None


class _Refusing(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": message}, status=status, headers=headers)
