"""Records as FHIR R4 Observations, and NDJSON files of them."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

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
from streamdido.pipeline.rows import Row
from streamdido.times import utc

Element: TypeAlias = dict[str, Any]

_CODES, _BEDS, _STAYS = "urn:streamdido:codes", "urn:streamdido:bed", "urn:streamdido:stay"
_PATIENT_LINES = "urn:streamdido:patient-line"
_ACT_REASONS = "http://terminology.hl7.org/CodeSystem/v3-ActReason"
_ABSENT_REASONS = "http://terminology.hl7.org/CodeSystem/data-absent-reason"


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
