"""The HTTP API."""

from __future__ import annotations

import asyncio
import codecs
import contextlib
import re
import time

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.feeds.payloads import Parsed, Payloads, load_json
from streamdido.live.service import Service
from streamdido.live.ward.bed import OLD_DATA_SECONDS
from streamdido.live.ward.events import Bolus
from streamdido.signals.catalogue import RESPONSE

_DEFAULT_LIMIT, _LARGEST_LIMIT = 1000, 10_000
_HEARTBEAT_SECONDS = 3.0
_LINES_AT_ONCE = 200


class Api:
    def __init__(self, service: Service, payloads: Payloads) -> None:
        self._service, self._payloads = service, payloads

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/samples", self.post_samples),
            web.post("/v1/bolus", self.post_bolus),
            web.get("/v1/predictions", self.get_predictions),
            web.get("/v1/events", self.get_events, allow_head=False),
            web.get("/healthz", self.get_health),
        ]

    async def post_samples(self, request: web.Request) -> web.Response:
        service, parsed, lines, outcome = self._service, Parsed(), 0, "refused"
        sender = service.senders.get("http", request.remote or "")
        try:
            body = await _body(request)
            for number, line in enumerate(body.splitlines(), start=1):
                if not number % _LINES_AT_ONCE:
                    await asyncio.sleep(0)
                if line.strip():
                    lines += 1
                    try:
                        self._payloads.add_json_line(parsed, line)
                    except InputError as error:
                        raise InputError(f"line {number}: {error}; nothing was stored") from None
            if parsed.events:
                await service.settled(await service.submit(parsed.events))
            outcome = "taken"
        finally:
            service.senders.count(sender, outcome)
        service.senders.note_unused(parsed.unknown)
        return web.json_response({"accepted": lines, "unused": sorted(set(parsed.unknown))[:50]})

    async def post_bolus(self, request: web.Request) -> web.Response:
        """Unlike a monitor's sample, a value typed by hand is refused if the gate would drop it."""
        entry, ward = load_json(await _body(request)), self._service.ward
        co, signal = entry.get("co"), ward.rules.signals[RESPONSE]
        if not (
            isinstance(co, int | float) and type(co) is not bool and signal.low <= co <= signal.high
        ):
            raise InputError(f"CO must be between {signal.low:g} and {signal.high:g} {signal.unit}")
        bed = ward.beds.get(str(entry.get("bed")))
        if bed is None or entry.get("case", bed.stay.case) != bed.stay.case:
            raise web.HTTPConflict(reason="that stay has ended, or no patient is in that bed")
        if self._service.is_silent(bed.name):
            raise web.HTTPConflict(reason="the bed is sending no data to pair the value with")
        if time.time() - bed.now > OLD_DATA_SECONDS:
            raise web.HTTPConflict(
                reason="the bed's data is too far behind the present to pair the value with; "
                "check its clock, or send the CO as a sample with its own time"
            )
        bolus = Bolus(bed.name, bed.stay.case, float(co))
        await self._service.settled(await self._service.submit([bolus]))
        return web.json_response({"accepted": 1})

    async def get_predictions(self, request: web.Request) -> web.Response:
        bed, after = (
            request.query.get("bed") or None,
            _whole(request.query.get("after"), "after", 0),
        )
        limit = min(_whole(request.query.get("limit"), "limit", _DEFAULT_LIMIT), _LARGEST_LIMIT)
        if not limit:
            raise InputError("limit must be at least 1")
        rows = await self._service.read(lambda store: store.predictions(bed, after, limit + 1))
        records = ",".join(record for _, record in rows[:limit])
        following = rows[limit - 1][0] if len(rows) > limit else "null"
        return web.json_response(text=f'{{"predictions":[{records}],"next":{following}}}')

    async def get_events(self, request: web.Request) -> web.StreamResponse:
        """Each client reads from the store at its own pace, so a slow one needs no buffer."""
        service, bed = self._service, request.query.get("bed") or None
        resumed = request.headers.get("Last-Event-ID") or request.query.get("after")
        # An id beyond ours is from another store.
        sent = min(_whole(resumed, "Last-Event-ID", service.stored_id), service.stored_id)
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        stream = web.StreamResponse(headers=headers)
        await stream.prepare(request)
        text = "retry: 2000\n\n"
        with contextlib.suppress(OSError):  # the client has gone, or stopped reading
            while not service.stopping:
                async with asyncio.timeout(limits.SLOW_CLIENT_SECONDS):
                    await stream.write(text.encode())
                text, sent = await self._next_events(bed, sent)
        return stream

    async def get_health(self, request: web.Request) -> web.Response:
        service = self._service
        health = {
            "status": "failing" if service.fault else "ok",
            "reason": service.fault,
            "pipeline": service.ward.predictor.pipeline.name,
            "beds": len(service.ward.beds),
            "lag_seconds": round(service.lag, 3),
        }
        return web.json_response(health, status=503 if service.fault else 200)

    async def _next_events(self, bed: str | None, sent: int) -> tuple[str, int]:
        service = self._service
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_HEARTBEAT_SECONDS):
                while service.stored_id <= sent and not service.stopping:
                    await service.news()
        newest = service.stored_id
        if newest <= sent or service.stopping:
            return ":\n\n", sent
        rows = await service.read(lambda store: store.predictions(bed, sent, 500))
        text = "".join(f"id: {number}\ndata: {record}\n\n" for number, record in rows)
        return text or ":\n\n", rows[-1][0] if rows else newest


async def _body(request: web.Request) -> bytes:
    if (request.content_length or 0) > limits.BODY_BYTES:
        raise web.HTTPRequestEntityTooLarge(limits.BODY_BYTES, request.content_length or 0)
    try:
        async with asyncio.timeout(limits.SLOW_CLIENT_SECONDS):
            body = await request.read()
    except TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (web.RequestPayloadError, ConnectionError):
        raise InputError("the body is cut short or wrongly encoded") from None
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell writes
        return body.decode("utf-16", "replace").encode()
    if not body.isascii():
        try:
            body.decode()
        except UnicodeDecodeError as error:
            line = body.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line}: is not UTF-8; nothing was stored") from None
    return body.removeprefix(codecs.BOM_UTF8)


def _whole(text: str | None, name: str, default: int) -> int:
    if not text:
        return default
    if not re.fullmatch("[0-9]{1,18}", text):
        raise InputError(f"{name} must be a whole number, 0 or more")
    return int(text)
