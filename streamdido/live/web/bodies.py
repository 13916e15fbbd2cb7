"""Reading a request's body, within a budget for all the bodies that are in memory at once."""

from __future__ import annotations

import asyncio
import codecs
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.feeds.payloads import load_json
from streamdido.live.service.service import Unavailable

_PACKED_AT_ONCE = 2048  # bytes, which inflate to 2 MiB at most
_MALFORMED = "the body is cut short or wrongly encoded"


class Budget:
    def __init__(self) -> None:
        self._held: dict[int, int] = {}  # bytes, by the request's identity
        self._total = 0
        self._by_address: Counter[str | None] = Counter()

    def claim(self, request: web.Request, size: int) -> None:
        """Raise the request's part to `size` bytes, or refuse it."""
        if size > limits.BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(limits.BODY_BYTES, size)
        more = size - self._held.get(id(request), 0)
        if more <= 0:
            return
        if size > limits.LARGE_BODY_BYTES:
            own_share = limits.BODY_BYTES + limits.MIB - self._by_address[request.remote]
            room = min(own_share, limits.BODIES_BYTES // 2 - self._total)
        else:
            room = limits.BODIES_BYTES - self._total
        if more > room:
            raise Unavailable("too much data is arriving at once; nothing was stored")
        self._held[id(request)] = size
        self._total += more
        self._by_address[request.remote] += more

    def release(self, request: web.Request) -> None:
        if size := self._held.pop(id(request), 0):
            self._total -= size
            self._by_address[request.remote] -= size
            if not self._by_address[request.remote]:
                del self._by_address[request.remote]


BUDGET = web.AppKey("budget", Budget)


async def read_body(request: web.Request) -> bytes:
    """As UTF-8. It counts against the budget until the request has been answered."""
    budget, body = request.app[BUDGET], bytearray()
    budget.claim(request, request.content_length or 0)
    try:
        async with asyncio.timeout(limits.SLOW_CLIENT_SECONDS):
            async for piece in request.content.iter_any():
                budget.claim(request, len(body) + len(piece))  # it may come without a length
                body += piece
    except TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (web.RequestPayloadError, ConnectionError):
        raise InputError(_MALFORMED) from None
    encoding = request.headers.get("Content-Encoding", "").lower()
    if encoding in ("br", "zstd"):
        raise InputError("the body's Content-Encoding is not supported; use gzip")
    if encoding in ("gzip", "deflate"):
        body = await _inflated(body, encoding, partial(budget.claim, request))
    return _as_utf8(bytes(body))


async def read_json(request: web.Request) -> dict[str, Any]:
    body = await read_body(request)
    if len(body) > limits.LINE_BYTES:
        raise InputError(f"the body is longer than the limit of {limits.LINE_BYTES} bytes")
    try:
        return load_json(body)
    except InputError as error:
        raise InputError(f"the body {error}") from None


async def _inflated(body: bytearray, encoding: str, claim: Callable[[int], None]) -> bytearray:
    is_bare = encoding == "deflate" and body[:1] and body[0] & 0x0F != zlib.DEFLATED
    wrapper = -zlib.MAX_WBITS if is_bare else 32 + zlib.MAX_WBITS  # none, or gzip's or zlib's
    inflater, inflated = zlib.decompressobj(wrapper), bytearray()
    for at in range(0, len(body), _PACKED_AT_ONCE):
        rest = bytes(body[at : at + _PACKED_AT_ONCE])
        while rest:
            if inflater.eof:  # files joined with `cat`
                inflater = zlib.decompressobj(wrapper)
            try:
                inflated += inflater.decompress(rest)
            except zlib.error:
                raise InputError(_MALFORMED) from None
            rest = inflater.unused_data
        claim(len(inflated))
        await asyncio.sleep(0)
    if body and not inflater.eof:
        raise InputError(_MALFORMED)
    return inflated


def _as_utf8(body: bytes) -> bytes:
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell writes
        return body.decode("utf-16", "replace").encode()
    if not body.isascii():
        try:
            body.decode()
        except UnicodeDecodeError as error:
            line = body.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line}: is not UTF-8; nothing was stored") from None
    return body.removeprefix(codecs.BOM_UTF8)
