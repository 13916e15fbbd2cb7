"""The routes by which a person says who is in a bed: ending a stay, and resuming one."""

from __future__ import annotations

from typing import Any

from aiohttp import web

from streamdido.live.feeds.payloads import read_name
from streamdido.live.service.service import Service
from streamdido.live.store import patients
from streamdido.live.web.bodies import read_json
from streamdido.stays.events import EndStay, ResumeStay
from streamdido.stays.stay import Stay

ENDED = "that stay has ended, or no patient is in that bed"
_UNUSED_NAMED = 50


class StayRoutes:
    def __init__(self, service: Service) -> None:
        self._service = service

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/v1/stays/end", self.end), web.post("/v1/stays/resume", self.resume)]

    async def end(self, request: web.Request) -> web.Response:
        entry = await read_json(request)
        stay = stay_named_in(entry, self._service)
        await self._service.apply(EndStay(stay.bed, stay.case))
        return web.json_response({"ended": stay.case, "unused": unused_keys(entry, stay)})

    async def resume(self, request: web.Request) -> web.Response:
        """Asking again for a stay that has been resumed changes nothing."""
        entry = await read_json(request)
        await self._service.caught_up()
        stay = stay_named_in(entry, self._service)
        claim = self._service.ward.tracker.claim_of(stay)
        if claim.earlier:
            await self._service.apply(ResumeStay(stay.bed, stay.case))
        if not (stay.is_resumed and stay.episode.trust == "believed"):
            raise web.HTTPConflict(
                reason=claim.doubt
                or "the bed has a CO of its own, or its id has no stay within the last 24 hours"
            )
        reply = {"resumed": stay.case, "episode": stay.episode.key}
        return web.json_response(reply | {"unused": unused_keys(entry, stay)})


def stay_named_in(entry: dict[str, Any], service: Service) -> Stay:
    tracker = service.ward.tracker
    stay = tracker.stays.get(str(entry.get("bed")))
    if stay is None or entry.get("case", stay.case) != stay.case:
        raise web.HTTPConflict(reason=ENDED)
    if (patient := read_name(entry.get("patient"), "patient")) and stay.filed_as.id:
        readings = patients.readings(patient, service.hash_id)
        if not any(one.is_among(tracker.ids_of(stay)) for one in readings):
            raise web.HTTPConflict(reason="another patient is in that bed")
    elif patient and stay.patient.id:
        raise web.HTTPConflict(reason="the id on that bed's monitor is in doubt; put it right")
    return stay


def unused_keys(entry: dict[str, Any], stay: Stay, *used: str) -> list[str]:
    """A patient cannot be checked where the feed names none."""
    known = {"bed", "case", *used} | ({"patient"} if stay.patient.id else set())
    return sorted(key[:80] for key in entry.keys() - known)[:_UNUSED_NAMED]
