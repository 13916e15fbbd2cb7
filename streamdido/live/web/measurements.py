"""The routes by which people put things right: boluses, their withdrawal, and ending a stay."""

from __future__ import annotations

import asyncio
import json
import time
from typing import Any

from aiohttp import web

from streamdido.errors import InputError
from streamdido.live.feeds.payloads import Payloads, read_name
from streamdido.live.service.service import Service
from streamdido.live.store import patients
from streamdido.live.ward.bed import OLD_DATA_SECONDS
from streamdido.live.ward.events import Event
from streamdido.live.ward.outputs import describe
from streamdido.live.web.bodies import read_json
from streamdido.signals.catalogue import RESPONSE
from streamdido.stays.events import Bolus, EndStay, Withdrawal
from streamdido.stays.intake import ENTERED
from streamdido.stays.screen import LATE_CO_SECONDS
from streamdido.stays.stay import Stay

_LISTED, _UNUSED_NAMED = 1000, 50
# A bolus may be dated by a clock that is a little ahead of the monitor's.
_AHEAD_SECONDS = 300.0
_ENDED = "that stay has ended, or no patient is in that bed"


class Measurements:
    def __init__(self, service: Service, payloads: Payloads) -> None:
        self._service, self._ward, self._payloads = service, service.ward, payloads

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/bolus", self.post_bolus),
            web.get("/v1/measurements", self.get_measurements),
            web.delete("/v1/measurements/{id}", self.delete_measurement),
            web.post("/v1/stays/end", self.end_stay),
        ]

    async def post_bolus(self, request: web.Request) -> web.Response:
        """Unlike a monitor's sample, a value typed by hand is refused if it would be dropped."""
        entry = await read_json(request)
        co, signal = entry.get("co"), self._ward.rules.signals[RESPONSE]
        is_number = isinstance(co, int | float) and not isinstance(co, bool)
        if co is None or not (is_number and signal.low <= co <= signal.high):
            raise InputError(f"CO must be between {signal.low:g} and {signal.high:g} {signal.unit}")
        stay, measured = self._stay_named_in(entry), None
        if entry.get("time") is None:
            self._check_is_current(stay)
        else:
            measured = self._payloads.read_time(entry["time"], stay.bed)
            self._check_is_within(stay, measured)
        await self._apply(Bolus(stay.bed, stay.case, float(co), measured))
        unused, taken = _unused(entry, stay, "co", "time"), self._entered(stay, co, measured)
        return web.json_response({"accepted": 1, "unused": unused, "measurement": taken})

    async def get_measurements(self, request: web.Request) -> web.Response:
        listed = await list_measurements(self._service, request.query.get("bed") or None)
        return web.json_response({"measurements": listed})

    async def delete_measurement(self, request: web.Request) -> web.Response:
        wanted = request.match_info["id"]
        stored = await self._service.store.read(lambda store: store.measurement(wanted))
        found = await self._find(wanted, json.loads(stored)["bed"] if stored else None)
        if found is None and stored:
            raise web.HTTPConflict(reason="that measurement's stay has ended")
        if found is None:
            raise web.HTTPNotFound(reason="there is no measurement with that id")
        if found["state"] == "active":
            await self._apply(Withdrawal(found["bed"], wanted))
        if (found := await self._find(wanted, found["bed"])) is None:
            raise web.HTTPConflict(reason="that measurement's stay has ended")
        return web.json_response(found)

    async def end_stay(self, request: web.Request) -> web.Response:
        entry = await read_json(request)
        stay = self._stay_named_in(entry)
        await self._apply(EndStay(stay.bed, stay.case))
        return web.json_response({"ended": stay.case, "unused": _unused(entry, stay)})

    async def _apply(self, event: Event) -> None:
        seq = await self._service.submit([event])
        await self._service.caught_up()
        await self._service.settled(seq)

    def _stay_named_in(self, entry: dict[str, Any]) -> Stay:
        census = self._ward.census
        stay = census.stays.get(str(entry.get("bed")))
        if stay is None or entry.get("case", stay.case) != stay.case:
            raise web.HTTPConflict(reason=_ENDED)
        patient, hash_id = read_name(entry.get("patient"), "patient"), self._service.hash_id
        if patient and stay.patient.id:
            readings = patients.readings(patient, hash_id)
            if not any(one.is_among(census.ids_of(stay)) for one in readings):
                raise web.HTTPConflict(reason="another patient is in that bed")
        return stay

    def _check_is_current(self, stay: Stay) -> None:
        if self._service.presence.is_silent(stay.bed):
            raise web.HTTPConflict(reason="the bed is sending no data to pair the value with")
        if time.time() - stay.reached > OLD_DATA_SECONDS + stay.allowed_pause:
            raise web.HTTPConflict(
                reason="the bed's data is too far behind the present to pair the value with; "
                'check its clock, or give the "time" of the measurement'
            )

    def _check_is_within(self, stay: Stay, measured: float) -> None:
        if measured < max(stay.first, stay.co_not_before):
            raise web.HTTPConflict(reason="that time is before this stay began")
        if measured < stay.now - LATE_CO_SECONDS:
            raise web.HTTPConflict(reason="that time is more than two hours behind the bed's")
        if measured > stay.reached + _AHEAD_SECONDS + stay.allowed_pause:
            raise web.HTTPConflict(
                reason="the bed has sent no data for that time; check the clocks"
            )

    def _entered(self, stay: Stay, co: float, measured: float | None) -> dict[str, Any]:
        if self._ward.census.stays.get(stay.bed) is not stay:
            raise web.HTTPConflict(reason=_ENDED)
        for one in reversed(stay.measurements(self._ward.rules)):
            if (one.label, one.co) == (ENTERED, co) and measured in (None, one.time):
                return describe(stay, one)
        raise web.HTTPConflict(reason="the bed has no window at that time to pair the value with")

    async def _find(self, wanted: str, bed: str | None) -> dict[str, Any] | None:
        return (await _in_progress(self._service, bed)).get(wanted)


def _unused(entry: dict[str, Any], stay: Stay, *used: str) -> list[str]:
    """A patient cannot be checked where the feed names none."""
    known = {"bed", "case", *used} | ({"patient"} if stay.patient.id else set())
    return sorted(key[:80] for key in entry.keys() - known)[:_UNUSED_NAMED]


async def list_measurements(service: Service, bed: str | None) -> list[dict[str, Any]]:
    """The store has those of closed windows, and the ward the latest of the stays in progress."""
    stored = await service.store.read(lambda store: store.measurements(bed, _LISTED))
    by_id = {one["id"]: one for one in map(json.loads, stored)}
    by_id |= await _in_progress(service, bed)
    return sorted(by_id.values(), key=lambda one: one["time"])[-_LISTED:]


async def _in_progress(service: Service, bed: str | None) -> dict[str, dict[str, Any]]:
    """By id, the measurements of the stay in one bed, or in all."""
    ward = service.ward
    found: dict[str, dict[str, Any]] = {}
    for name in [bed] if bed else list(ward.beds):
        if name in ward.beds:
            stay = ward.beds[name].stay
            found |= {one.id: describe(stay, one) for one in stay.measurements(ward.rules)}
        await asyncio.sleep(0)
    return found
