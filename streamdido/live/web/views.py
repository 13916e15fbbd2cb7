"""The ward page: its files, and the JSON behind it. These routes are the page's own, not API."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from importlib import resources
from typing import Any

import msgspec
from aiohttp import web

from streamdido.live.service import Service
from streamdido.live.ward.bed import OLD_DATA_SECONDS, Bed
from streamdido.live.ward.ward import VACATED_SECONDS
from streamdido.pipeline.settings import PersonalSettings, uses_svr

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_BED_WINDOWS = 288
_LISTED = 200


class Views:
    def __init__(self, service: Service, mllp: Callable[[], str | None]) -> None:
        self._service, self._mllp = service, mllp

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
        state, since = self._service.ward.state, time.time() - VACATED_SECONDS
        beds = [*state.beds.values(), *(bed for bed in state.vacated.values() if bed.heard > since)]
        return self._reply(beds=[self._tile(bed) for bed in beds])

    async def get_bed(self, request: web.Request) -> web.Response:
        name = request.query.get("name", "")
        rows = await self._service.read(lambda store: store.recent(name, _BED_WINDOWS))
        bed = self._service.ward.beds.get(name) or self._service.ward.state.vacated.get(name)
        case = bed.stay.case if bed else rows[-1][0] if rows else None
        windows = [
            {"record": msgspec.Raw(record), "detail": msgspec.Raw(detail)}
            for stay, record, detail in rows
            if stay == case
        ]
        signals = self._service.ward.rules.signals.values()
        described = {
            s.name: {"label": s.label, "unit": s.unit, "range": [s.low, s.high]} for s in signals
        }
        return self._reply(bed=bed and self._tile(bed), windows=windows, signals=described)

    async def get_model(self, request: web.Request) -> web.Response:
        ward, senders = self._service.ward, self._service.senders
        recent = sorted(senders.known.values(), key=lambda sender: -sender.heard)
        return self._reply(
            alpha=ward.predictor.coefficients,
            alphas=ward.state.accuracy.alphas,
            accuracy=ward.state.accuracy.figures(),
            senders=recent[:_LISTED],
            unknown=senders.unknown_codes.most_common(_LISTED),
            dropped=dict(ward.dropped + senders.dropped),
        )

    def _tile(self, bed: Bed) -> dict[str, Any]:
        latest = bed.latest
        shown = ("start", "end", "status", "reason", "mean", "lower", "upper", "flags")
        return {
            "name": bed.name,
            "case": bed.stay.case,
            "simulated": bed.stay.simulated,
            "ended": bed.name not in self._service.ward.beds,
            "time": bed.now,
            "heard": bed.heard,
            "latest": latest and {name: getattr(latest, name) for name in shown},
            "since": bed.status_since,
            "missing": bed.missing,
            "sparse": bed.sparse_windows > 2,  # a dropout cuts into two
            "measured": bed.measured,
            "pending_bolus": bed.pending_bolus,
            "trend": [
                [end, mean and round(mean, 2), co and round(co, 2)] for end, mean, co in bed.trend
            ],
        }

    def _reply(self, **content: Any) -> web.Response:
        service = self._service
        pipeline = service.ward.predictor.pipeline
        content |= {
            "now": time.time(),
            "fault": service.fault,
            "pipeline": pipeline.name,
            "relative": isinstance(pipeline.model, PersonalSettings),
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
