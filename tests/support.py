"""Builders and oracles that several test modules use."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamdido import Gaussian, load_pipeline, simulate
from streamdido.offline.api import good_cases

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PERSONAL = FIXTURES / "bedside-v1.toml"
SECOND_BEDSIDE = FIXTURES / "bedside-v2.toml"


def seeds(count, quick):
    """Those after the `quick` ones are left to the long run."""
    return [pytest.param(n, marks=[pytest.mark.soak] * (n >= quick)) for n in range(count)]


def simulated_frame(seed, hours):
    return pd.DataFrame(simulate(seed, hours))


def windows_of(source, pipeline="bedside"):
    (case,) = good_cases((source,), load_pipeline(pipeline), None)
    return case.windows


def random_windows(rng, n, p, noise=0.3):
    """Points (window, predictor, mu and sigma) and (window, mu and sigma) of a DIDO model."""
    x = np.stack([rng.normal(size=(n, p)), rng.uniform(1, 2, (n, p))], axis=2)
    errors = np.column_stack([rng.normal(0, noise, n), rng.uniform(0, noise, n)])
    return x, np.array([3, 20]) + np.linspace(1, -0.5, p) @ x + errors


def features(points):
    return {j: Gaussian(*point) for j, point in enumerate(points.tolist())}


def learn(model, x, y):
    for points, response in zip(x, y, strict=True):
        model.learn_one(features(points), Gaussian(*response))
    return model


def stacked(x, y, weights=None):
    """The centred design and target of the batch problem, one row for each coordinate."""
    root = np.sqrt(np.ones(len(x)) if weights is None else weights)
    dx = (x - np.average(x, axis=0, weights=weights)) * root[:, None, None]
    dy = (y - np.average(y, axis=0, weights=weights)) * root[:, None]
    return dx.transpose(0, 2, 1).reshape(-1, x.shape[1]), dy.ravel()


def batch_alpha(x, y, weights=None):
    return np.linalg.lstsq(*stacked(x, y, weights))[0]


def batch_prediction(x, y, new):
    return y.mean(axis=0) + batch_alpha(x, y) @ (new - x.mean(axis=0))


def alpha_of(model):
    return np.array([value for _, value in sorted(model.coefficients.items())])


def pipeline_file(folder, *changes, base="paper"):
    """A copy of a built-in pipeline with (old, new) replacements."""
    text = (ROOT / "pipelines" / f"{base}.toml").read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / "custom.toml"
    path.write_text(text, encoding="utf-8")
    return path


class VitalBytes:
    """A .vital file packet by packet, for layouts that the vitaldb package cannot write."""

    def __init__(self):
        self.parts = [b"VITA" + struct.pack("<IHhII", 3, 10, 0, 0, 0)]
        self.codes = {}

    def packet(self, kind, payload):
        self.parts.append(struct.pack("<BI", kind, len(payload)) + payload)
        return self

    def device(self, number, name, kind=None):
        texts = self._text(kind or name) + self._text(name) + self._text("COM1")
        return self.packet(9, struct.pack("<I", number) + texts)

    def track(self, number, name, unit="", device=1, code="f", gain=1.0, offset=0.0, rate=0):
        self.codes[number] = code
        head = struct.pack("<HBB", number, 1 if rate else 2, "fdbBhHiI".index(code) + 1)
        tail = struct.pack("<ffIfddBI", 0, 0, 0, rate, gain, offset, 0, device)
        return self.packet(0, head + self._text(name) + self._text(unit) + tail)

    def record(self, number, time, value):
        return self.packet(1, struct.pack(f"<HdH{self.codes[number]}", 10, time, number, value))

    def wave(self, number, time, samples):
        head = struct.pack("<HdHI", 10, time, number, len(samples))
        return self.packet(1, head + samples.tobytes())

    def raw(self):
        return b"".join(self.parts)

    def write(self, path):
        path.write_bytes(gzip.compress(self.raw(), 1))
        return path

    @staticmethod
    def _text(text):
        return struct.pack("<I", len(text.encode())) + text.encode()


RECORDER_TRACKS = {
    "sbp": ("Solar8000", "ART_SBP", "mmHg"),
    "dbp": ("Solar8000", "ART_DBP", "mmHg"),
    "mbp": ("Solar8000", "ART_MBP", "mmHg"),
    "hr": ("Solar8000", "HR", "/min"),
    "cvp": ("Solar8000", "CVP", "mmHg"),
    "svr": ("EV1000", "SVR", "dn-s/cm5"),
    "svv": ("EV1000", "SVV", "%"),
    "co": ("EV1000", "CO", "L/min"),
}


def interleaved_vital(frame):
    """A simulated frame as Vital Recorder would write it while recording."""
    file = VitalBytes().device(1, "Solar8000").device(2, "EV1000")
    for number, (device, name, unit) in enumerate(RECORDER_TRACKS.values(), start=1):
        file.track(number, name, unit, device=1 + (device == "EV1000"))
    for time, *values in frame[["time", *RECORDER_TRACKS]].to_numpy().tolist():
        for number, value in enumerate(values, start=1):
            if value == value:
                file.record(number, time, value)
    return file
