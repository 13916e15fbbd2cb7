"""Vital Recorder's live feed: Socket.IO over a WebSocket, on Engine.IO 3 or 4.

No Python server speaks both. We send handshakes and heartbeats only: events would control the
recorder. The protocol has no acknowledgement, so when data cannot be stored we hang up.
"""

from __future__ import annotations

import asyncio
import json
import re
import secrets
import time
import zlib

from aiohttp import WSMsgType, web

from streamdido.errors import InputError
from streamdido.ingest.hl7.framing import messages_in_payload
from streamdido.live import limits
from streamdido.live.feeds.payloads import Parsed, Payloads
from streamdido.live.feeds.senders import Sender
from streamdido.live.service.service import Service, Unavailable

PING_SECONDS, PING_TIMEOUT_SECONDS = 25, 20
_EVENT = re.compile(r'4[25](?:\d+-)?\d*(\[\s*"send_data".*)', re.DOTALL)


class RecorderListener:
    def __init__(self, service: Service, payloads: Payloads) -> None:
        self._service, self._payloads = service, payloads
        self._sockets: set[web.WebSocketResponse] = set()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        version = request.query.get("EIO")
        if version not in ("3", "4") or request.query.get("transport") != "websocket":
            raise InputError("connect with EIO=3 or EIO=4 and transport=websocket")
        silence = PING_SECONDS + PING_TIMEOUT_SECONDS
        socket = web.WebSocketResponse(
            receive_timeout=silence, max_msg_size=limits.FRAME_BYTES, compress=False, timeout=1
        )
        await socket.prepare(request)
        sender = self._service.senders.get("recorder", request.remote or "")
        sender.connections += 1
        self._sockets.add(socket)
        # In Engine.IO 4 the server pings. In 3 the client should, but Vital Recorder's own
        # specification has it wait for the server's, and a client that pings ignores ours.
        pings = asyncio.create_task(_ping(socket))
        try:
            await self._converse(socket, version, sender)
        except Unavailable as error:
            self._service.senders.refuse(sender, str(error))
        except OSError:  # also a time-out
            pass
        finally:
            pings.cancel()
            sender.connections -= 1
            self._sockets.discard(socket)
        await socket.close()
        return socket

    async def close(self) -> None:
        await asyncio.gather(*(socket.close() for socket in list(self._sockets)))

    async def _converse(self, socket: web.WebSocketResponse, version: str, sender: Sender) -> None:
        session = {"sid": secrets.token_urlsafe(12)}
        timing = {"pingInterval": PING_SECONDS * 1000, "pingTimeout": PING_TIMEOUT_SECONDS * 1000}
        handshake = {**session, "upgrades": [], **timing, "maxPayload": limits.FRAME_BYTES}
        await socket.send_str("0" + json.dumps(handshake))
        if version == "3":
            await socket.send_str("40")
        awaits_data = False
        async for message in socket:
            await asyncio.sleep(0)  # messages that are already here are read without waiting
            data = message.data
            if message.type == WSMsgType.BINARY and awaits_data:
                awaits_data = False
                await self._take(data.removeprefix(b"\x04"), sender, socket)
            elif message.type != WSMsgType.TEXT:
                continue
            elif data.startswith("2"):
                await socket.send_str("3" + data[1:8])
            elif data.startswith("40") and version == "4":
                await socket.send_str("40" + json.dumps(session))
            elif data in ("1", "41"):
                return
            elif event := _EVENT.match(data):
                awaits_data = data.startswith("45")
                if not awaits_data:
                    await self._take(event[1], sender, socket)

    async def _take(self, payload: bytes | str, sender: Sender, link: object) -> None:
        parsed, senders = Parsed(), self._service.senders
        try:
            raw = _inflate(_as_bytes(payload) if isinstance(payload, str) else payload).lstrip()
            if raw.startswith(b"MSH"):
                for text in messages_in_payload(raw):
                    self._payloads.add_hl7(parsed, text, time.time(), sender.name)
                    await asyncio.sleep(0)
            else:
                self._payloads.add_recorder_json(parsed, raw)
            if parsed.events:
                await self._service.submit(parsed.events, source=link)
        except InputError as error:
            senders.refuse(sender, str(error))
        else:
            senders.accept(sender, parsed)


async def _ping(socket: web.WebSocketResponse) -> None:
    while not socket.closed:
        await asyncio.sleep(PING_SECONDS)
        try:
            await socket.send_str("2")
        except OSError:
            return


def _as_bytes(event: str) -> bytes:
    """A payload sent as text holds one byte in each character."""
    try:
        text: str = json.loads(event)[1]
        return text.encode() if text.startswith(("{", "MSH")) else text.encode("latin-1")
    except (ValueError, RecursionError, IndexError, AttributeError):
        raise InputError("is not a payload that Vital Recorder sends") from None


def _inflate(payload: bytes) -> bytes:
    if payload.startswith((b"{", b"MSH")):
        return payload
    inflater = zlib.decompressobj(47)  # zlib or gzip
    try:
        raw = inflater.decompress(payload, limits.INFLATED_BYTES)
    except zlib.error:
        raise InputError("is not zlib or gzip data") from None
    if not inflater.eof:
        raise InputError(
            f"is cut short, or inflates past the limit of {limits.INFLATED_BYTES} bytes"
        )
    return raw
