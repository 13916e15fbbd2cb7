"""Version 1 of the checkpoint, and the way from it to version 2."""

from __future__ import annotations

import math
from typing import Any

import msgspec

from streamdido.live.ward import stored
from streamdido.pipeline.predictor import PredictorState
from streamdido.pipeline.record import Prediction
from streamdido.stays.boluses import id_of
from streamdido.stays.events import Observed, Timing
from streamdido.stays.rules import SAME_STAY_SECONDS
from streamdido.windows.model import Repeats
from streamdido.windows.open_windows import OpenWindows, OpenWindowsState

_LAST_BOLUS = "co|0||bolus|before the upgrade"


class _Span(msgspec.Struct):
    patient: str
    first: float
    last: float
    repeats: dict[str, Repeats]
    discharged: float = -math.inf


class _Bed(msgspec.Struct):
    name: str
    location: str
    stay: stored.Calibration
    patient: str
    first: float
    clock: stored.Clock
    not_before: float = -math.inf
    co_not_before: float = -math.inf
    in_doubt: bool = False
    device_patients: dict[str, str] = {}
    heard: float = 0.0
    latest: Prediction | None = None
    status_since: float = 0.0
    measured: tuple[float, float] | None = None
    missing: list[str] = []
    sparse_windows: int = 0
    trend: list[tuple[float, float | None, float | None]] = []
    dropped: dict[str, int] = {}


class _Accuracy(msgspec.Struct):
    errors: list[tuple[float, float, bool | None]]
    alphas: list[tuple[int, dict[str, float]]]
    learned: int
    stride: int


class _Ward(msgspec.Struct):
    model: PredictorState
    accuracy: _Accuracy
    timing: Timing
    anchors: dict[str, Any] = {}
    beds: dict[str, _Bed] = {}
    vacated: dict[str, _Bed] = {}
    windows: dict[str, OpenWindowsState] = {}
    spans: dict[str, list[_Span]] = {}
    owners: dict[str, str] = {}
    files: dict[str, int] = {}
    stays: int = 0


def from_version_1(data: bytes) -> stored.WardState:
    old = msgspec.msgpack.decode(data, type=_Ward)
    scores = old.accuracy
    errors = [(*error, "") for error in scores.errors]
    state = stored.WardState(
        model=old.model,
        anchors=old.anchors,
        beds={name: _bed(bed) for name, bed in old.beds.items()},
        vacated={name: _bed(bed) for name, bed in old.vacated.items()},
        windows=old.windows,
        histories={name: _history(old, name) for name in [*old.spans, *old.beds]},
        owners=old.owners,
        files=old.files,
        accuracy=stored.Accuracy(errors, scores.alphas, scores.learned, scores.stride),
        timing=old.timing,
        stays=old.stays,
    )
    for bed in state.beds.values():
        _set_jump_aside(bed.stay, state)
    return state


def _set_jump_aside(stay: stored.Stay, state: stored.WardState) -> None:
    """A message after a gap used to wait among the open windows' samples."""
    now, jumped = stay.clock.now, stay.clock.previous
    gap = SAME_STAY_SECONDS if stay.in_new_file else state.timing.stay_gap
    if now is None or jumped is None or jumped <= now + gap:
        return
    held, stay.clock.previous = OpenWindows(state.windows[stay.bed]), now
    if samples := held.discard(jumped - gap / 2, math.inf):
        patient = "" if stay.in_new_file else stay.patient[0]
        stay.waiting = [Observed(stay.bed, samples, patient, location=stay.location)]
    state.windows[stay.bed] = held.state()


def _bed(bed: _Bed) -> stored.Bed:
    stay = stored.Stay(
        case=bed.stay.case,
        bed=bed.name,
        location=bed.location,
        patient=(bed.patient, ""),
        first=bed.first,
        simulated=bed.stay.simulated,
        heard=bed.heard,
        clock=bed.clock,
        pace=stored.Pace([1.0, 1.0], {}),  # only streams gave predictions then
        not_before=bed.not_before,
        co_not_before=bed.co_not_before,
        in_new_file=bed.in_doubt,
        boluses=stored.Boluses(_last_bolus(bed)),
    )
    return stored.Bed(stay, bed.stay, msgspec.convert(bed, stored.Display, from_attributes=True))


def _last_bolus(bed: _Bed) -> list[stored.Measurement]:
    """No list was kept, but the one that the bed is calibrated on must be open to withdrawal."""
    if not bed.stay.last_was_bolus or bed.measured is None:
        return []
    (middle, co), start = bed.measured, bed.stay.last_co_start
    measurement = stored.Measurement(
        id=id_of(bed.stay.case, (_LAST_BOLUS, middle, co)),
        label=_LAST_BOLUS,
        time=middle,
        co=co,
        n=1,
        state="active",
        window=start,
        used_from=2 * middle - start,
        used_until=None,
    )
    return [measurement]


def _history(old: _Ward, name: str) -> stored.History:
    bed, spans = old.beds.get(name), old.spans.get(name, [])
    heard = latest.heard if (latest := bed or old.vacated.get(name)) else 0.0
    if bed:  # the gate's own memory goes on, and needs help only with what is being held
        repeats = old.windows[name].carry.repeats.items()
        shown = {track: last for track, last in repeats if last.holding}
    else:
        shown = spans[-1].repeats
    screens = {
        track: stored.Screen(
            time=last.time,
            values=[last.value],
            repeated_after=0.0 if last.holding else None,
            barred=[] if bed else [last.value],
        )
        for track, last in shown.items()
    }
    ids = bed.device_patients if bed else {}
    return stored.History(
        spans=[stored.Span((s.patient, ""), s.first, s.last, s.discharged, heard) for s in spans],
        devices=stored.Devices({name: stored.Device((id_, "")) for name, id_ in ids.items()}),
        screens=screens,
    )
