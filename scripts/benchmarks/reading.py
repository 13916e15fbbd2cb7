"""From files to windows."""

import gzip
import os
import struct
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import vitaldb

from benchmarks import pandas_peer
from benchmarks.pandas_peer import TRACKS
from benchmarks.timing import Result, medians, versus
from streamdido import read_windows, simulate
from streamdido.ingest.vital import reader as vital
from streamdido.ingest.vitaldb import cache

START, HOURS, NUMERICS = 4102444800, 4, 80
WAVES = {"SNUADC/ART": 500, "SNUADC/ECG_II": 500, "SNUADC/PLETH": 500, "BIS/EEG1_WAV": 128}
STREAMDIDO = [sys.executable, "-m", "streamdido"]


def write_interleaved(path: Path, seed: int = 1) -> Path:
    """Four hours as Vital Recorder writes them: numerics every 2 s, and a second of each wave."""
    rng, columns = np.random.default_rng(seed), simulate(seed, HOURS)
    size = columns["time"].size
    numerics = {track: columns[signal] for track, signal in TRACKS.items()}
    for number in range(NUMERICS - len(TRACKS)):
        numerics[f"Primus/N{number}"] = rng.normal(0, 0.2, size).cumsum().round()

    def packet(kind: int, *parts: bytes) -> bytes:
        return struct.pack("<BI", kind, sum(map(len, parts))) + b"".join(parts)

    def text(value: str) -> bytes:
        return struct.pack("<I", len(value)) + value.encode()

    devices = list(dict.fromkeys(name.split("/")[0] for name in [*numerics, *WAVES]))
    parts = [b"VITA" + struct.pack("<IHhII", 3, 10, 0, 0, 0)]
    parts += [
        packet(9, struct.pack("<I", n + 1), text(d), text(d), text(""))
        for n, d in enumerate(devices)
    ]
    for number, name in enumerate([*numerics, *WAVES], start=1):
        device, track = name.split("/")
        head = struct.pack("<HBB", number, *((1, 5) if name in WAVES else (2, 1)))
        tail = struct.pack(
            "<ffIfddBI", 0, 0, 0, WAVES.get(name, 0), 1, 0, 0, devices.index(device) + 1
        )
        parts.append(packet(0, head, text(track), text(""), tail))
    for second, row in zip(
        range(0, 2 * size, 2), np.column_stack([*numerics.values()]).tolist(), strict=True
    ):
        time = START + second + rng.uniform(0, 0.05)
        parts += [
            struct.pack("<BIHdHf", 1, 16, 10, time, n, v) for n, v in enumerate(row, 1) if v == v
        ]
        for offset in (0, 1):
            for number, rate in enumerate(WAVES.values(), start=NUMERICS + 1):
                phase = 7.3 * (second + offset + np.arange(rate) / rate)
                samples = (200 * np.sin(phase) + rng.normal(0, 1.5, rate)).astype("<i2")
                head = struct.pack("<HdHI", 10, START + second + offset, number, rate)
                parts.append(packet(1, head, samples.tobytes()))
    path.write_bytes(gzip.compress(b"".join(parts), 6))
    return path


def vitaldb_then_pandas(path: Path) -> pd.DataFrame:
    tracks = vitaldb.VitalFile(str(path), list(TRACKS)).trks
    samples = pd.concat(
        pd.DataFrame(
            {"time": [r["dt"] for r in t.recs], "value": [r["val"] for r in t.recs], "track": name}
        )
        for name, t in tracks.items()
    )
    return pandas_peer.of_long(samples)


def check_same(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """The peer has no artefact gate, so compare the windows in which ours dropped nothing."""
    ours = ours.set_index("start")
    theirs = theirs.reindex(ours.index)
    for track, signal in TRACKS.items():
        whole = ours[f"{signal}_n"] == theirs["n", track]
        assert whole.mean() > 0.7, signal
        for part in ("mean", "sd"):
            np.testing.assert_allclose(
                ours[f"{signal}_{part}"][whole], theirs[part, track][whole], atol=1e-6
            )


def run_files(folder: Path) -> Iterator[Result]:
    interleaved, packed = write_interleaved(folder / "live.vital"), folder / "packed.vital"
    vitaldb.VitalFile(str(interleaved)).to_vital(str(packed), compresslevel=6)
    for kind, path, target in (("interleaved", interleaved, 3), ("packed", packed, 1)):
        check_same(read_windows(path), vitaldb_then_pandas(path))
        ours, theirs, inflation = medians(
            lambda path=path: read_windows(path),
            lambda path=path: vitaldb_then_pandas(path),
            lambda path=path: zlib.decompress(path.read_bytes(), 31),
            rounds=7,
        )
        work = f"4 h {kind} .vital: times faster than vitaldb and pandas"
        yield Result(work, versus(ours, theirs), theirs / ours, target)
        yield Result(
            "The same, over bare inflation by zlib", versus(ours, inflation), ours / inflation
        )

    case = Path(os.environ.get("STREAMDIDO_TEST_DATA", ""), "vitaldb", "case.csv")
    if not case.is_file():
        print("The CSV file is left out: set STREAMDIDO_TEST_DATA.", file=sys.stderr)
        return
    warnings.simplefilter("ignore", pd.errors.DtypeWarning)
    check_same(read_windows(case), pandas_peer.of_csv(case))
    ours, theirs, tuned = medians(
        lambda: read_windows(case),
        lambda: pandas_peer.of_csv(case),
        lambda: pandas_peer.of_csv(case, usecols=["time", *TRACKS]),
        rounds=21,
    )
    yield Result(
        "The real CSV case: times faster than pandas", versus(ours, theirs), theirs / ours, 1
    )
    yield Result("The same, with `usecols` for pandas", versus(ours, tuned), tuned / ours)


def peak_megabytes(*command: object) -> float:
    """Through a small process, since a child's peak starts at its parent's size."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(quietly(sys.executable, "-c", measure, *command).split()[-1]) / 1000


def quietly(*command: object) -> bytes:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout


def run_cohort(folder: Path) -> Iterator[Result]:
    os.environ["STREAMDIDO_CACHE_DIR"] = str(folder)
    os.environ["STREAMDIDO_VITALDB_URL"] = "http://127.0.0.1:9"  # all is cached; never download
    cache.folder().mkdir()
    tracks = vital.read_all([write_interleaved(folder / "case.vital").read_bytes()]).take()
    cache.store(cache.case_path(1), tracks, "simulated")
    for number in range(2, 2321):
        cache.case_path(number).hardlink_to(cache.case_path(1))
    check_same(read_windows(1), pandas_peer.of_cached(cache.case_path(1)))

    def command(name: str, cases: int) -> list[object]:
        return [*STREAMDIDO, name, f"1-{cases}", "--out", folder / "ours.csv"]

    peer = [
        sys.executable,
        pandas_peer.__file__,
        folder / "theirs.csv",
        *map(cache.case_path, range(1, 233)),
    ]
    ours, theirs, tenfold, replayed = medians(
        lambda: quietly(*command("windows", 232)),
        lambda: quietly(*peer),
        lambda: quietly(*command("windows", 2320)),
        lambda: quietly(*command("replay", 232)),
        rounds=5,
    )
    small, large = (peak_megabytes(*command("windows", cases)) for cases in (232, 2320))
    yield Result(
        "232 cached cases: times faster than pandas", versus(ours, theirs), theirs / ours, 2
    )
    yield Result("10 times the cases: time", versus(tenfold, ours), tenfold / ours, at_most=11)
    yield Result(
        "10 times the cases: memory",
        f"{large:.0f} against {small:.0f} MB",
        large / small,
        at_most=1.5,
    )
    yield Result("Replaying the 232, over windowing them", versus(replayed, ours), replayed / ours)


def run_jobs(folder: Path) -> Iterator[Result]:
    cases = folder / "cases"
    cases.mkdir()
    first = write_interleaved(cases / "0.vital")
    for number in range(1, 40):
        (cases / f"{number}.vital").hardlink_to(first)
    outputs: set[bytes] = set()
    one, two = medians(
        *(
            lambda jobs=jobs: outputs.add(
                quietly(*STREAMDIDO, "replay", cases, "--jobs", jobs, "--out", "-")
            )
            for jobs in (1, 2)
        ),
        rounds=3,
    )
    assert len(outputs) == 1
    yield Result(
        "40 .vital files: `--jobs 2` times faster than 1", versus(two, one), one / two, 1.6
    )


def run_help(folder: Path) -> Iterator[Result]:
    ours, theirs = medians(
        lambda: quietly(*STREAMDIDO, "--help"),
        lambda: quietly(sys.executable, "-c", "import pandas"),
        rounds=11,
    )
    yield Result(
        "`--help`: times faster than importing pandas", versus(ours, theirs), theirs / ours, 1
    )
