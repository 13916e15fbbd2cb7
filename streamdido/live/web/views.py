"""The ward page: its files, and the JSON behind it. These routes are the page's own, not API."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from importlib import resources
from typing import Any

import msgspec
from aiohttp import web

from streamdido.live.access import may_write
from streamdido.live.service.service import Service
from streamdido.live.store.records import LISTED_STATES
from streamdido.live.ward.bed import OLD_DATA_SECONDS, VACATED_SECONDS, Bed
from streamdido.live.ward.outputs import describe
from streamdido.pipeline.settings import uses_svr
from streamdido.stays.co_log import ENTERED

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_BED_WINDOWS = 288
_LISTED = 200
_TILES_AT_ONCE = 100
_SHOWN = ("start", "end", "status", "reason", "mean", "lower", "upper", "flags")


class Views:
    def __init__(self, service: Service, mllp: Callable[[], str | None]) -> None:
        self._service, self._mllp = service, mllp
        self._drawing = asyncio.Lock()  # however many pages ask, monitors wait for one slice

    def routes(self) -> list[web.RouteDef]:
        files = resources.files("streamdido.live.web") / "page"
        return [
            web.get("/ward/beds", self.get_beds),
            web.get("/ward/bed", self.get_bed),
            web.get("/ward/model", self.get_model),
            *(
                web.get(
                    "/" if name == "index.html" else f"/page/{name}", _file(name, file.read_bytes())
                )
                for file in files.iterdir()
                if (name := file.name).rpartition(".")[2] in _TYPES
            ),
        ]

    async def get_beds(self, request: web.Request) -> web.Response:
        ward, since = self._service.ward, time.time() - VACATED_SECONDS
        tiles: list[msgspec.Raw] = []
        async with self._drawing:
            vacated = (bed for bed in ward.vacated.values() if bed.stay.heard > since)
            for bed in [*ward.beds.values(), *vacated]:
                tiles.append(msgspec.Raw(msgspec.json.encode(self._tile(bed))))
                if not len(tiles) % _TILES_AT_ONCE:
                    await asyncio.sleep(0)
        return self._reply(request, beds=tiles)

    async def get_bed(self, request: web.Request) -> web.Response:
        name, service = request.query.get("name", ""), self._service
        ward, states = service.ward, (*LISTED_STATES, "held_back")
        rows = await service.store.read(lambda store: store.recent(name, _BED_WINDOWS))
        listed, _ = await service.store.read(
            lambda store: store.measurements(name, states, None, _LISTED)
        )
        bed = ward.beds.get(name) or ward.vacated.get(name)
        case = bed.stay.case if bed else rows[-1].case if rows else None
        windows = [
            {"record": msgspec.Raw(record.json), "detail": msgspec.Raw(record.detail)}
            for record in rows
            if record.case == case
        ]
        stay = ward.tracker.stays.get(name)
        if stay:
            measurements = [describe(one) for one in stay.episode.listed.values()]
        else:
            stored = (one.row(ward.rules.seconds) for one in listed)
            measurements = [row for row in stored if row["case"] == case]
        signals = self._service.ward.rules.signals.values()
        described = {
            s.name: {"label": s.label, "unit": s.unit, "range": [s.low, s.high]} for s in signals
        }
        return self._reply(
            request,
            bed=bed and self._tile(bed),
            windows=windows,
            signals=described,
            measurements=sorted(measurements, key=lambda one: one["time"]),
            may_resume=bool(stay and ward.tracker.claim_of(stay).earlier),
        )

    async def get_model(self, request: web.Request) -> web.Response:
        ward, senders = self._service.ward, self._service.senders
        recent = sorted(senders.known.values(), key=lambda sender: -sender.heard)
        return self._reply(
            request,
            alpha=ward.predictor.coefficients,
            alphas=ward.accuracy.alphas,
            accuracy=ward.accuracy.figures(),
            senders=recent[:_LISTED],
            unknown=senders.unknown_codes.most_common(_LISTED),
            dropped=dict(ward.dropped + senders.dropped),
        )

    def _tile(self, bed: Bed) -> dict[str, Any]:
        ward = self._service.ward
        stay, display, latest = bed.stay, bed.display, bed.display.latest
        calibration, measured = ward.calibrations.get(stay.episode.key), None
        if calibration and (memory := calibration.memory).last_co is not None:
            measured = (memory.last_co_start + ward.rules.seconds / 2, memory.last_co)
        waiting = (one for one in stay.episode.listed.values() if one.window is None)
        entered = [one.co for one in waiting if (one.label, one.verdict) == (ENTERED, "counts")]
        return {
            "name": stay.bed,
            "case": stay.case,
            "simulated": stay.simulated,
            "ended": ward.beds.get(stay.bed) is not bed,
            "time": stay.now,
            "heard": stay.heard,
            "pause": stay.allowed_pause,
            "latest": latest and {name: getattr(latest, name) for name in _SHOWN},
            "overtaken": display.is_overtaken,
            "since": display.status_since,
            "missing": display.missing,
            "sparse": display.sparse_windows > 2,  # a dropout cuts into two
            "measured": measured,
            "pending_bolus": round(entered[-1], 2) if entered else None,
            "trend": display.trend,
        }

    def _reply(self, request: web.Request, **content: Any) -> web.Response:
        service = self._service
        pipeline = service.ward.predictor.pipeline
        content |= {
            "now": time.time(),
            "fault": service.store.fault,
            "pipeline": pipeline.name,
            "relative": pipeline.model.calibrates,
            "model": service.ward.predictor.name,
            "frozen": service.policy.timing.frozen,
            "damage": service.store.damage,
            "outputs": [outlet.status() for outlet in service.outlets],
            "may_write": may_write(request),
            "uses_svr": uses_svr(pipeline),
            "simulated": service.ward.predictor.simulated,
            "window": pipeline.window.seconds,
            "lateness": service.policy.timing.lateness,
            "silence": service.silence,
            "old_data": OLD_DATA_SECONDS,
            "mllp": self._mllp(),
        }
        return web.Response(body=msgspec.json.encode(content), content_type="application/json")


def _file(name: str, content: bytes) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def send(request: web.Request) -> web.Response:
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=content, content_type=kind, charset="utf-8")

    return send
