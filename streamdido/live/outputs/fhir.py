"""Records as FHIR R4 Observations: a search that gives paged Bundles, and NDJSON files."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

from aiohttp import web

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.live.outputs.estimate import (
    ESTIMATE,
    NOTICE,
    UNIT,
    VALUES,
    Code,
    as_estimate,
    remarks,
)
from streamdido.live.service.service import Service
from streamdido.live.store.records import Selection
from streamdido.pipeline.rows import Row
from streamdido.times import utc

Element: TypeAlias = dict[str, Any]

PATH = "/v1/fhir/Observation"
_CODES, _BEDS, _STAYS = "urn:streamdido:codes", "urn:streamdido:bed", "urn:streamdido:stay"
_PATIENT_LINES = "urn:streamdido:patient-line"
_ACT_REASONS = "http://terminology.hl7.org/CodeSystem/v3-ActReason"
_ABSENT_REASONS = "http://terminology.hl7.org/CodeSystem/data-absent-reason"
_DEFAULT_COUNT, _LARGEST_COUNT = 100, 1000
_PARAMETERS = ("bed", "date", "_count", "after", "_format")
_DATE = re.compile(
    r"(?P<prefix>eq|ge|gt|le|lt)?"
    r"(?P<moment>(?P<year>\d{4})(?:-(?P<month>\d\d)(?P<day>-\d\d"
    r"(?P<minute>T\d\d:\d\d(?P<second>:\d\d(?P<fraction>\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?)?)?)"
)


def observation(record: Row) -> Element:
    estimate = as_estimate(record)
    labels = [{"system": _ACT_REASONS, "code": "HRESCH", "display": "healthcare research"}]
    if "simulated" in estimate["flags"]:
        labels.append({"system": _ACT_REASONS, "code": "HTEST", "display": "test health data"})
    components: list[Element] = [
        {"code": _concept(code), "valueQuantity": _quantity(estimate[field])}
        for field, code in VALUES.items()
        if field != "mean" and estimate[field] is not None
    ]
    components += [
        {"code": _concept(code), "valueString": text} for code, text in remarks(estimate).items()
    ]
    resource = {
        "resourceType": "Observation",
        "id": estimate["estimate_id"],
        "meta": {"security": labels, "tag": _concept(ESTIMATE)["coding"]},
        "status": "preliminary",
        "code": _concept(VALUES["mean"]),
        "subject": _reference("Location", _BEDS, estimate["bed"]),
        "encounter": _reference("Encounter", _STAYS, estimate["case"]),
        "effectivePeriod": {edge: utc(estimate[edge]).isoformat() for edge in ("start", "end")},
        "note": [{"text": NOTICE}],
        "component": components,
    }
    if line := record.get("patient_line"):  # from `export --patients`
        resource["identifier"] = [{"system": _PATIENT_LINES, "value": str(line)}]
    if estimate["mean"] is not None:
        return resource | {"valueQuantity": _quantity(estimate["mean"])}
    absent = {"system": _ABSENT_REASONS, "code": "not-performed"}
    return resource | {"dataAbsentReason": {"coding": [absent], "text": estimate["status"]}}


def _concept(code: Code) -> Element:
    return {
        "coding": [{"system": _CODES, "code": code.code, "display": code.text}],
        "text": code.text,
    }


def _quantity(value: float) -> Element:
    system = "http://unitsofmeasure.org"
    return {"value": round(value, 3), "unit": UNIT, "system": system, "code": UNIT}


def _reference(kind: str, system: str, name: str) -> Element:
    return {"type": kind, "identifier": {"system": system, "value": name}, "display": name}


def write_ndjson(path: Path, records: Iterable[Row]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(json.dumps(observation(record)) + "\n" for record in records)


class FhirSearch:
    def __init__(self, service: Service) -> None:
        self._service = service

    def routes(self) -> list[web.RouteDef]:
        return [web.get(PATH, self.get)]

    async def get(self, request: web.Request) -> web.Response:
        try:
            selection, after, size = _read_query(request)
        except InputError as error:
            issue = {"severity": "error", "code": "invalid", "diagnostics": str(error)}
            return _response({"resourceType": "OperationOutcome", "issue": [issue]}, status=400)
        rows = await self._service.store.read(lambda store: store.page(selection, after, size + 1))
        page, url = rows[:size], request.url
        links = [{"relation": "self", "url": str(url)}]
        if len(rows) > len(page):
            links.append({"relation": "next", "url": str(url.update_query(after=page[-1].id))})
        bundle: Element = {"resourceType": "Bundle", "type": "searchset", "link": links}
        for record in page:  # FHIR allows no empty list
            resource = observation(json.loads(record.json))
            entry = {"fullUrl": str(url / resource["id"]), "resource": resource}
            bundle.setdefault("entry", []).append(entry | {"search": {"mode": "match"}})
        return _response(bundle)


def _response(resource: Element, status: int = 200) -> web.Response:
    return web.json_response(resource, status=status, content_type="application/fhir+json")


def _read_query(request: web.Request) -> tuple[Selection, int, int]:
    """Which records, after which id, and how many."""
    given = request.query
    # Ignoring `patient=...`, as FHIR allows, would pass off every bed's records as that patient's.
    if set(given).difference(_PARAMETERS):
        raise InputError(f"the only search parameters are {', '.join(_PARAMETERS)}")
    if len(given.getall("bed", [])) > 1:
        raise InputError("give one bed, or none for all beds")
    lower, upper = [], []
    for text in given.getall("date", []):
        prefix, start, end = _read_date(text)
        if prefix in ("eq", "ge", "gt"):
            lower.append(end if prefix == "gt" else start)
        if prefix in ("eq", "le", "lt"):
            upper.append(start if prefix == "lt" else end)
    after, count = given.get("after", "0"), given.get("_count", str(_DEFAULT_COUNT))
    if not all(re.fullmatch("[0-9]{1,18}", text) for text in (after, count)) or not int(count):
        raise InputError("after and _count must be whole numbers, and _count at least 1")
    span = max(lower, default=-math.inf), min(upper, default=math.inf)
    return Selection(given.get("bed") or None, *span), int(after), min(int(count), _LARGEST_COUNT)


def _read_date(text: str) -> tuple[str, float, float]:
    """The prefix, and the span that the date stands for: 2025-03 is all of March."""
    found = _DATE.fullmatch(text.replace(" ", "+"))  # a + in a URL arrives as a space
    try:
        if not found:
            raise ValueError
        start, end = _span(found)
        return found["prefix"] or "eq", start.timestamp(), end.timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            "write date as in ge2025-03-23 or lt2025-03-23T08:00:00Z; the prefixes are eq, ge, "
            "gt, le and lt"
        ) from None


def _span(date: re.Match[str]) -> tuple[datetime, datetime]:
    if not date["day"]:
        start = datetime(int(date["year"]), int(date["month"] or 1), 1, tzinfo=UTC)
        within_next = start + timedelta(days=31 if date["month"] else 366)
        return start, within_next.replace(day=1)
    start = datetime.fromisoformat(date["moment"])
    start = start.replace(tzinfo=start.tzinfo or UTC)
    lengths = {"fraction": 0.001, "second": 1, "minute": 60, "day": 86400}
    seconds = next(length for part, length in lengths.items() if date[part])
    return start, start + timedelta(seconds=seconds)
