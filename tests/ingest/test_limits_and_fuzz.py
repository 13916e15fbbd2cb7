"""Whatever a file holds: a result or an InputError, in bounded memory."""

import gzip
import struct
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdido import InputError, InputWarning, read_windows, replay
from tests.support import VitalBytes, interleaved_vital, simulated_frame

MIB = 1 << 20
FRAME = simulated_frame(1, 0.2)[::20]
STAMPED = FRAME.assign(time=(FRAME["time"] + 1.7e9).astype("datetime64[s]"), case="a")
HL7 = (
    "MSH|^~\\&|A|B|||20240101120000+0100||ORU^R01|1|P|2.6\rPID|||7\rPV1||I|bed\r"
    "OBR|1||||||202401011200\rOBX|1|NM|147842^HR^MDC|1.1.1|70|264864^bpm^MDC|||||R\r"
)
SEEDS = {
    "csv": FRAME.to_csv(index=False).encode(),
    "dates": STAMPED.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y %X").encode(),
    "long": STAMPED.melt(["time", "case"])[::7].to_csv(index=False).encode(),
    "jsonl": FRAME[:6].to_json(orient="records", lines=True).encode(),
    "hl7": HL7.encode() * 3,
    "vital": interleaved_vital(FRAME[:8]).raw(),
}
TOKENS = [
    *(bytes([b]) for b in b"\n\r\"',;|^:/-0\xff\0"),
    b"1e999",
    b"9" * 30,
    b"inf",
    b"[",
    b"24:00",
]
edits = st.tuples(
    st.floats(0, 1), st.integers(0, 12), st.binary(max_size=4) | st.sampled_from(TOKENS)
)


@pytest.mark.parametrize("kind", SEEDS)
@pytest.mark.parametrize("examples", [40, pytest.param(150, marks=pytest.mark.soak)])
def test_damaged_files_give_a_result_or_a_clear_error(tmp_path, kind, examples):
    @settings(max_examples=examples)
    @given(changes=st.lists(edits, min_size=1, max_size=5))
    def check(changes):
        replay_damaged(tmp_path, kind, changes)

    check()


def replay_damaged(tmp_path, kind, changes):
    raw = SEEDS[kind]
    for place, removed, inserted in changes:
        at = int(place * len(raw))
        raw = raw[:at] + inserted + raw[at + removed :]
    path = tmp_path / "fuzzed"
    path.write_bytes(gzip.compress(raw, 1) if kind == "vital" else raw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            assert np.isfinite(replay(path, pipeline="bedside")["start"]).all()
        except InputError as error:
            assert str(error).startswith(str(path))


def peak_mib(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()


def bomb(path: Path, head: bytes, filler: bytes, mebibytes: int):
    member = gzip.compress(filler * (MIB // len(filler)))
    path.write_bytes(gzip.compress(head) + member * mebibytes)
    return path


HEART = VitalBytes().device(1, "Solar8000").track(1, "HR").track(2, "ECG", code="h", rate=500)


@pytest.mark.parametrize(
    ("head", "filler", "message"),
    [
        (b"time,hr\n", b"7", "line longer than the limit of 1 MiB"),
        (b"time,hr\n", b"\0", "inflates more than 250 times"),
        (b"time,hr,x\n", b"1,70," + b"x" * 1018 + b"\n", "inflates more than 250 times"),
        (HEART.raw() + struct.pack("<BI", 0, 2 * MIB), b"\0", "over the limit of 1,048,576"),
        (HEART.raw() + struct.pack("<BI", 77, 2048 * MIB), b"\0", "over the limit of 1,073"),
        (HEART.raw(), struct.pack("<BI3x", 77, 3), "far more packets"),
    ],
    ids=["line", "zeros", "rows", "declaration", "packet", "packets"],
)
def test_past_a_limit_the_refusal_needs_little_memory(tmp_path, head, filler, message):
    path = bomb(tmp_path / "bomb", head, filler, 300)

    def refuse():
        with pytest.raises(InputError, match=message):
            read_windows(path)

    assert peak_mib(refuse) < 40


def test_waveforms_are_not_held_in_memory(tmp_path):
    head = HEART.raw() + struct.pack("<BIHdH", 1, 400 * MIB + 12, 10, 0.0, 2)
    path = bomb(tmp_path / "waves.vital", head, b"\0", 400)
    tail = (struct.pack("<BIHdHf", 1, 16, 10, t, 1, 70) for t in range(300))
    path.write_bytes(path.read_bytes() + gzip.compress(b"".join(tail)))
    assert read_windows(path)["hr_n"].tolist() == [300]
    assert peak_mib(lambda: read_windows(path)) < 10
