"""The HTTP application: the checks that every request passes first, and its refusals."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.access import ACCESS, Access
from streamdido.live.logs import Refusals
from streamdido.live.service.service import Unavailable
from streamdido.live.web import fhir
from streamdido.live.web.bodies import BUDGET, Budget
from streamdido.live.web.connections import Connections

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_HEADERS_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Site:
    def __init__(self, access: Access, routes: Iterable[web.RouteDef], refusals: Refusals) -> None:
        self._access, self._refusals = access, refusals
        self.connections = Connections(refusals)
        app = web.Application(middlewares=[self._guard], client_max_size=limits.BODY_BYTES)
        app[ACCESS], app[BUDGET] = access, Budget()
        app.add_routes(routes)
        app.on_response_prepare.append(_add_headers)
        self.runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=2,
            keepalive_timeout=75,
            # A client sees its refusal only if we go on reading, and discarding, what it sends.
            lingering_time=10,
            # aiohttp would inflate all of that too, without a pause. read_body stops at the limit.
            auto_decompress=False,
        )

    def protocol(self) -> asyncio.Protocol:
        assert self.runner.server is not None
        return self.connections.accept(self.runner.server)

    @web.middleware
    async def _guard(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        self.connections.note_request(request)
        await asyncio.sleep(0)  # requests that came together are otherwise served without a pause
        try:
            self._access.check(request)
            return await handler(request)
        except InputError as error:
            return self._refuse(request, 400, str(error))
        except Unavailable as error:
            return self._refuse(request, 503, str(error))
        except web.HTTPRequestEntityTooLarge:
            cause = f"the body is over the limit of {limits.BODY_BYTES} bytes"
            return self._refuse(request, 413, cause)
        except web.HTTPError as error:
            return self._refuse(request, error.status, error.reason)
        finally:
            request.app[BUDGET].release(request)

    def _refuse(self, request: web.Request, status: int, cause: str) -> web.Response:
        # The route's pattern is logged, since a client could have put anything in the path.
        resource = request.match_info.route.resource
        route = f"{request.method} {resource.canonical}" if resource else None
        self._refusals.log("http", request.remote or "", cause, route=route, status=status)
        if f"{request.path}/".startswith(f"{fhir.BASE}/"):
            response = fhir.refusal(status, cause)
        else:
            response = web.json_response({"error": cause}, status=status)
        response.headers.update(_HEADERS_BY_STATUS.get(status, {}))
        return response


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
