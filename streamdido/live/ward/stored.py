"""Version 2 of the checkpoint. Nothing computes with these structs.

Each field is filled from the working class's attribute of the same name, which is where its
meaning is told. A new field needs a default, so that earlier checkpoints open.
"""

from __future__ import annotations

import math
from typing import Any

import msgspec

from streamdido.pipeline.memory import Snapshot
from streamdido.pipeline.predictor import PredictorState
from streamdido.pipeline.record import Prediction
from streamdido.stays.events import Observed, Timing
from streamdido.windows.open_windows import OpenWindowsState

VERSION = 2

_Vitals = tuple[float, float, float, float | None]


class _Stored(msgspec.Struct, forbid_unknown_fields=True):
    pass


class Clock(_Stored):
    now: float | None
    previous: float | None


class Pace(_Stored):
    intervals: list[float]
    round: dict[str, float]
    pause: float = 0.0


class Measurement(_Stored):
    id: str
    label: str
    time: float
    co: float
    n: int
    state: str
    window: float | None
    used_from: float | None
    used_until: float | None


class Streamed(_Stored):
    label: str
    mean: float
    sd: float | None
    n: int
    quantiles: list[float] | None


class Boluses(_Stored):
    measurements: list[Measurement] = []
    windows: dict[float, Streamed | None] = {}


class Stay(_Stored):
    case: str
    bed: str
    location: str
    patient: tuple[str, str]
    first: float
    simulated: bool
    heard: float
    clock: Clock
    pace: Pace
    not_before: float
    co_not_before: float
    in_new_file: bool
    boluses: Boluses
    waiting: list[Observed] = []
    is_stray_co: bool = False
    void: list[tuple[str, float, float]] = []
    corrections: list[tuple[str, float, float]] = []


class Display(_Stored):
    latest: Prediction | None
    status_since: float
    missing: list[str]
    sparse_windows: int
    trend: list[tuple[float, float | None, float | None]]
    dropped: dict[str, int]
    is_overtaken: bool = False


class Watch(_Stored):
    latest: list[_Vitals] = []
    ordinary: list[_Vitals] = []
    fallen_since: float | None = None
    last_damped: float | None = None
    standstill: tuple[list[float], float | None, float, int] | None = None
    changes: dict[str, tuple[float, _Vitals]] = {}


class Calibration(_Stored):
    case: str
    simulated: bool = False
    last_co: float | None = None
    last_co_start: float = 0.0
    last_was_bolus: bool = False
    last_was_surprising: bool = False
    watch: Watch = msgspec.field(default_factory=Watch)
    log: list[Snapshot] = []


class Bed(_Stored):
    stay: Stay
    calibration: Calibration
    display: Display


class Span(_Stored):
    patient: tuple[str, str]
    first: float
    last: float
    discharged: float
    heard: float


class Device(_Stored):
    patient: tuple[str, str]
    is_behind: bool = False
    is_discharged: bool = False


class Devices(_Stored):
    known: dict[str, Device]


class Run(_Stored):
    first: float
    last: float
    count: int


class Screen(_Stored):
    time: float
    values: list[float]
    repeated_after: float | None
    barred: list[float] = []
    once_barred: list[float] = []
    barred_until: float = -math.inf
    last_sent: float | None = None
    runs: list[Run] = []


class History(_Stored):
    spans: list[Span]
    devices: Devices
    screens: dict[str, Screen]


class Accuracy(_Stored):
    errors: list[tuple[float, float, bool | None, str]] = []
    alphas: list[tuple[int, dict[str, float]]] = []
    learned: int = 0
    stride: int = 1


class WardState(_Stored):
    model: PredictorState
    anchors: dict[str, Any] = {}  # the model's state of each stay
    beds: dict[str, Bed] = {}
    vacated: dict[str, Bed] = {}
    windows: dict[str, OpenWindowsState] = {}
    histories: dict[str, History] = {}
    owners: dict[str, str] = {}
    files: dict[str, int] = {}
    offsets: dict[str, int] = {}
    accuracy: Accuracy = msgspec.field(default_factory=Accuracy)
    timing: Timing = msgspec.field(default_factory=Timing)
    stays: int = 0
    version: int = VERSION
