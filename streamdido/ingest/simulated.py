"""A simulated patient under anaesthesia, for the demo and for tests.

Preload sets stroke volume along a Frank-Starling curve, the baroreflex answers with heart rate and
resistance, and pressures follow from flow, resistance and arterial compliance. It is not drawn from
the DIDO model, and says nothing about accuracy on real patients.
"""

from __future__ import annotations

import numpy as np

from streamdido.ingest.options import ReadOptions
from streamdido.ingest.recording import Recording, Track, from_tracks
from streamdido.signals.catalogue import SIMULATED_TRACK
from streamdido.signals.matching import Matcher
from streamdido.times import HOUR
from streamdido.wasserstein.distributions import Array

STEP_SECONDS = 2.0
_CO_REFRESH_SAMPLES = 10
_MINUTE = 60.0


def simulate(seed: int, hours: float = 4.0) -> dict[str, Array]:
    """Simulated monitor numerics every 2 s: `time` and the eight signals, NaN in a dropout.

    >>> sorted(simulate(seed=1, hours=1))
    ['co', 'cvp', 'dbp', 'hr', 'mbp', 'sbp', 'svr', 'svv', 'time']
    """
    rng = np.random.default_rng(seed)
    time = np.arange(0, hours * HOUR, STEP_SECONDS)

    def wander(seconds: float, sd: float) -> Array:
        knots = np.arange(0, hours * HOUR + seconds, seconds)
        return np.asarray(np.exp(np.interp(time, knots, rng.normal(0, sd, knots.size))))

    def episodes(per_hour: float, rise: float, fall: float) -> Array:
        total = np.zeros_like(time)
        for onset in rng.uniform(0, hours * HOUR, rng.poisson(per_hour * hours)):
            since = (time - onset).clip(min=0)
            total += rng.uniform(0.5, 1) * (1 - np.exp(-since / rise)) * np.exp(-since / fall)
        return np.tanh(total)

    bleeding = episodes(0.4, 15 * _MINUTE, 40 * _MINUTE)
    vasopressor = episodes(0.6, 1.5 * _MINUTE, 12 * _MINUTE)
    stimulation = wander(12 * _MINUTE, 0.06) * wander(40, 0.015)

    preload = rng.lognormal(0, 0.12) * wander(35 * _MINUTE, 0.1) * (1 - 0.8 * bleeding)
    preload *= 1 + 0.12 * vasopressor
    reflex = np.maximum(1 / preload, 0.8)
    hr = rng.normal(70, 8) * stimulation * reflex**0.3 * (1 - 0.14 * vasopressor)
    size = rng.lognormal(0, 0.13)
    tone = wander(25 * _MINUTE, 0.07) * stimulation * reflex**0.12 * (1 + 0.5 * vasopressor)
    resistance = rng.lognormal(np.log(1130), 0.08) / size * tone
    stroke_volume = 70 * size * 1.9 * preload / (preload + 0.9) * tone**-0.25 * wander(30, 0.012)
    co = stroke_volume * hr / 1000
    cvp = 1 + 8 * preload
    mbp = cvp + co * resistance / 80
    compliance = rng.lognormal(np.log(1.45), 0.12) * size * (80 / mbp) ** 0.35
    pulse = stroke_volume / compliance

    def shown(values: Array, noise: float, digits: int = 0) -> Array:
        return np.round(values + rng.normal(0, noise, time.size), digits)

    def held(values: Array) -> Array:
        return values[::_CO_REFRESH_SAMPLES].repeat(_CO_REFRESH_SAMPLES)[: time.size]

    monitor_co = held(shown(co, 0.07, 1))
    signals = {
        "sbp": shown(mbp + pulse * 2 / 3, 1.2),
        "dbp": shown(mbp - pulse / 3, 0.8),
        "mbp": shown(mbp, 0.8),
        "hr": shown(hr, 0.8),
        "cvp": shown(cvp, 0.4),
        "svr": held(np.round(80 * (mbp - cvp) / monitor_co)),  # as CO monitors compute it
        "svv": held(shown(3 + 6 / preload**1.5, 0.6, 1).clip(1, 60)),
        "co": monitor_co,
    }
    for start in rng.integers(0, time.size, rng.poisson(0.8 * hours)):  # line flushes
        for name, level in (("sbp", 288), ("mbp", 286), ("dbp", 284)):
            signals[name][start : start + 8] = level
    for start in rng.integers(0, time.size, rng.poisson(0.3 * hours)):  # dropouts
        names = (("sbp", "dbp", "mbp"), ("hr",), ("cvp", "svr"))[rng.integers(3)]
        stop = start + rng.integers(30, 240)
        for name in names:
            signals[name][start:stop] = np.nan
    return {"time": time, **signals}


def simulated_recording(seed: int, hours: float, matcher: Matcher) -> Recording:
    columns = simulate(seed, hours)
    time = columns.pop("time")
    tracks = [Track(name, "", time, values) for name, values in columns.items()]
    return from_tracks(f"simulated-{seed}", tracks, matcher, ReadOptions(), [SIMULATED_TRACK])
