import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import hl7
import pandas as pd
import pytest
import socketio
import websocket
from hl7.client import MLLPClient

from streamdido import replay
from tests.live.running import COMPARED, T0, as_hl7, framed, lines, replies, wait_for
from tests.support import RECORDER_TRACKS, interleaved_vital, simulated_frame

STAY = lines()
EXPECTED = replay(pd.DataFrame(STAY), pipeline="bedside")[COMPARED]


def assert_as_replayed(found, expected=EXPECTED[:5]):
    table = pd.DataFrame(found)[COMPARED].astype(expected.dtypes)
    pd.testing.assert_frame_equal(table, expected, atol=1e-5)


def test_python_hl7s_client_gets_one_ack_a_message(serve):
    service = serve()
    with MLLPClient(*service.mllp) as client:
        for number, line in enumerate(STAY):
            reply = hl7.parse(
                client.send_message(as_hl7(line, number)).decode().strip("\x0b\x1c\r")
            )
            assert (reply["MSH.9.1.1"], reply["MSA.1"], reply["MSA.2"]) == (
                "ACK",
                "AA",
                str(number),
            )
    assert_as_replayed(service.predictions(5))


def test_frames_in_any_shape(serve):
    service = serve()
    texts = [as_hl7(line | {"patient": "MRN-4711"}, n) for n, line in enumerate(STAY)]
    raw = [
        text.replace("MRN-4711", "MRN-4711||Müller^Zoë")
        .replace("\r", ("\r", "\n", "\r\n")[n % 3])
        .encode("latin-1")
        for n, text in enumerate(texts)
    ]
    alarm = texts[0].replace("ORU^R01", "ORU^R40").replace("|0|P", "|alarm|P")
    with service.connect() as link:
        for byte in framed(raw[0]):
            link.sendall(bytes([byte]))
        link.sendall(b"\0\n".join(map(framed, [*raw[1:], alarm, b"rubbish"])))
        answers = [reply.partition("MSA|")[2].strip() for reply in replies(link, len(raw) + 2)]
    assert answers[:-1] == [f"AA|{n}" for n in [*range(len(raw)), "alarm"]]
    assert answers[-1].startswith("AE|")
    assert_as_replayed(service.predictions(5))
    service.kill()
    stored = b"".join(path.read_bytes() for path in [service.log, *service.state.iterdir()])
    assert b"OR-3" in stored
    assert b"MRN-4711" not in stored
    assert b"ller^Zo" not in stored


FAILING_ONCE = """
from streamdido.live.service.service import Service, Unavailable
submit, calls = Service.submit, iter(range(999))
async def failing(*arguments, **keywords):
    if next(calls) == 2:
        raise Unavailable("overloaded")
    return await submit(*arguments, **keywords)
Service.submit = failing
"""


def test_only_a_message_at_fault_gets_ae_and_overload_closes_the_connection(serve):
    service = serve("--max-beds", 1, before=FAILING_ONCE)
    sent = [STAY[0], STAY[0] | {"bed": "one too many"}, STAY[1], STAY[2]]
    with service.connect() as link:
        link.sendall(b"".join(framed(as_hl7(line, n)) for n, line in enumerate(sent)))
        answers = re.findall(rb"MSA\|(\w+\|\d)", link.makefile("rb").read())
    assert answers == [b"AA|0", b"AE|1"]
    assert "overloaded" in [entry["cause"] for entry in service.logged("refused")]


def test_real_messages_are_acknowledged_and_unknown_codes_shown(serve, data):
    service, paths = serve(), sorted((data / "hl7").glob("*.hl7"))
    with service.connect() as link:
        link.sendall(b"".join(framed(path.read_bytes()) for path in paths))
        codes = [reply.partition("MSA|")[2][:2] for reply in replies(link, len(paths))]
    assert codes == ["CA" if "mindray" in path.name else "AA" for path in paths]
    assert "MDC/150344 MDC_TEMP" in dict(service.get("/ward/model").json()["unknown"])
    assert service.metric('samples_dropped_total{reason="demo"}') > 0


@pytest.mark.parametrize(("scheme", "pipeline"), [("http", "paper"), ("mllp", "bedside")])
def test_the_real_case_fed_live_gives_what_replay_gives(
    serve, cli, real_case, tmp_path, scheme, pipeline
):
    if scheme == "mllp":  # each message waits for its acknowledgement, so only the first hour
        lines_kept = real_case.read_bytes().splitlines(keepends=True)[:3601]
        (real_case := tmp_path / "hour.csv").write_bytes(b"".join(lines_kept))
    service = serve("--pipeline", pipeline)
    url = service.url if scheme == "http" else "mllp://{}:{}".format(*service.mllp)
    assert cli("feed", real_case, "--to", url, "--speed", 0).status == 0
    expected = replay(real_case, pipeline=pipeline)[COMPARED]
    assert_as_replayed(service.predictions(len(expected)), expected)


def test_simulated_beds_are_labelled(serve, cli):
    service = serve()
    for url in (service.url, "mllp://{}:{}".format(*service.mllp)):
        beds = 1 if url == service.url else 2
        assert (
            cli("feed", "--simulate", beds, "--hours", 0.2, "--speed", 0, "--to", url).status == 0
        )
    found = wait_for(lambda: service.predictions(bed="Sim 2"))
    assert all("simulated" in record["flags"] for record in found + service.predictions())


def recorder_json(line):
    tracks = [
        {
            "id": n,
            "name": name,
            "type": "num",
            "unit": unit,
            "recs": [{"dt": line["time"], "val": line[s]}],
        }
        for n, (s, (_, name, unit)) in enumerate(RECORDER_TRACKS.items())
        if s in line
    ]
    tracks.append({"name": "CVP", "type": "wav", "srate": 100, "recs": [{"dt": 0, "val": ["?"]}]})
    rooms = [{"roomname": "OR-3", "ptcon": 1, "dtcase": T0, "trks": tracks, "evts": "a\x01b"}]
    text = json.dumps({"vrcode": "VR1", "rooms": rooms}).replace('"?"', "nan")
    return zlib.compress(text.replace("\\u0001", "\x01").encode())


def recorder_hl7(line):
    stamp = f"{pd.Timestamp(line['time'], unit='s'):%Y%m%d%H%M%S}"
    rows = [
        f"OBX|1|NM|^{device}/{name}||{line[s]}|{unit}|||||R"
        for s, (device, name, unit) in RECORDER_TRACKS.items()
        if s in line
    ]
    head = f"MSH|^~\\&|VitalRecorder|VR1|||{stamp}||ORU^R01|1|P|2.6\rPID|||\rPV1||I|"
    beds = ["\r".join([head + "OR-3", f"OBR|1||||||{stamp}", *rows]), head + "OR-4"]
    return gzip.compress("\r".join(beds).encode())


@pytest.mark.parametrize("payload", [recorder_json, recorder_hl7])
def test_python_socketio_on_engine_io_4(serve, payload):
    service, client, received = serve(), socketio.Client(reconnection=False), []
    client.on("*", lambda *event: received.append(event))
    client.connect(service.url, transports=["websocket"])
    client.emit("join_vr", "VR1")
    for bad in (b"rubbish", zlib.compress(b"[" * 9999), zlib.compress(bytes(1 << 26))):
        client.emit("send_data", bad)
    for line in STAY:
        client.emit("send_data", payload(line))
    assert_as_replayed(service.predictions(5))
    client.disconnect()
    assert received == []
    assert service.metric('messages_total{feed="recorder",outcome="refused"}') == 3


NODE_CLIENT = """
const [module, url, file] = process.argv.slice(1);
const socket = require(module)(url, { transports: ["websocket"], reconnection: false });
socket.onevent = () => process.exit(1);
socket.on("disconnect", () => process.exit(2));
socket.on("connect", () => {
  socket.emit("join_vr", "VR1");
  for (const hex of require(file)) socket.emit("send_data", Buffer.from(hex, "hex"));
});
process.stdin.on("end", () => process.exit(0)).resume();
"""


@pytest.mark.parametrize("payload", [recorder_json, recorder_hl7])
def test_socket_io_client_2_on_engine_io_3(serve, tmp_path, payload):
    module = Path(sys.prefix, "node_modules", "socket.io-client")
    if not (module.is_dir() and shutil.which("node")):
        pytest.skip("no socket.io-client 2: scripts/test installs it where npm is present")
    # It pings by itself, and must not mind the service's pings.
    service = serve(
        before="from streamdido.live.feeds import recorder; recorder.PING_SECONDS = 0.05"
    )
    file = tmp_path / "payloads.json"
    file.write_text(json.dumps([payload(line).hex() for line in STAY]))
    with subprocess.Popen(
        ["node", "-e", NODE_CLIENT, module, service.url, file], stdin=subprocess.PIPE
    ) as node:
        assert_as_replayed(service.predictions(5))
    assert node.returncode == 0


def test_engine_io_3_heartbeats_and_payloads_as_text(serve):
    service = serve()
    link = websocket.create_connection(f"ws{service.url[4:]}/socket.io/?EIO=3&transport=websocket")
    assert [link.recv()[:2] for _ in range(2)] == ["0{", "40"]
    for line in STAY:
        link.send("42" + json.dumps(["send_data", recorder_json(line).decode("latin-1")]))
    for text in ("40", "3", "2"):
        link.send(text)
    assert link.recv() == "3"
    assert_as_replayed(service.predictions(5))
    link.close()


def test_an_idle_engine_io_3_client_that_waits_for_pings_stays_connected(serve):
    quick = "r.PING_SECONDS, r.PING_TIMEOUT_SECONDS = 0.2, 3"
    service = serve(before=f"from streamdido.live.feeds import recorder as r; {quick}")
    link = websocket.create_connection(f"ws{service.url[4:]}/socket.io/?EIO=3&transport=websocket")
    assert [link.recv()[:2] for _ in range(2)] == ["0{", "40"]
    for _ in range(18):  # for longer than the silence that is allowed
        assert link.recv() == "2"
        link.send("3")
    link.close()


def test_a_watched_folder_across_growth_restart_and_roll_over(serve, tmp_path):
    folder, frame = tmp_path / "recorder" / "251220", simulated_frame(1, 1)
    folder.mkdir(parents=True)
    frame["time"] += T0
    first = gzip.compress(interleaved_vital(frame[:1000]).raw())
    growing = folder / "ICU_3_251220_030000.vital.part"
    growing.write_bytes(first[: len(first) // 3])
    (folder / "damaged.vital").write_bytes(b"not gzip")
    service = serve("--watch", folder.parent)
    service.predictions(1)
    service.kill()
    service = serve("--watch", folder.parent)
    with growing.open("ab") as file:
        file.write(first[len(first) // 3 :])
    growing.rename(growing.with_suffix(""))
    interleaved_vital(frame[1000:]).write(folder / "ICU_3_251220_033320.vital")
    next_patient = frame[:400].drop(columns="co").assign(co=float("nan"), time=frame["time"] + 4200)
    interleaved_vital(next_patient).write(folder / "ICU_3_251220_041000.vital")
    found = service.predictions(14, bed="ICU_3")
    assert_as_replayed(found[:12], replay(frame, pipeline="bedside")[COMPARED])
    assert found[12]["status"] == "uncalibrated"
    assert service.metric('samples_dropped_total{reason="late"}') == 0


def test_watched_wards_keep_their_beds_apart_whatever_they_are_called(serve, tmp_path):
    for seed, ward in enumerate(["ICU", os.fsdecode(b"R\xe9a")]):
        (tmp_path / "in" / ward).mkdir(parents=True)
        interleaved_vital(simulated_frame(seed, 0.2)).write(
            tmp_path / "in" / ward / "1_251220_030000.vital"
        )
    assert len({r["bed"] for r in serve("--watch", tmp_path / "in").predictions(4)}) == 2


def test_a_watched_file_that_is_moved_is_not_read_again(serve, tmp_path):
    folder, frame = tmp_path / "in", simulated_frame(1, 1).assign(time=lambda f: f["time"] + T0)
    (folder / "251220").mkdir(parents=True)
    first = folder / "OR1_251220_030000.vital"
    interleaved_vital(frame[:900]).write(first)
    service = serve("--watch", folder)
    service.predictions(5)
    (folder / "archive").mkdir()
    first.rename(folder / "archive" / first.name)
    interleaved_vital(frame[900:]).write(folder / "251220" / "OR1_251220_033000.vital")
    assert [record["case"] for record in service.predictions(11)] == ["OR1#1"] * 11
    assert len(service.get("/ward/beds").json()["beds"]) == 1
    assert service.metric('samples_dropped_total{reason="late"}') == 0
