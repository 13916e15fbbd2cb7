"""HL7 v2 and FHIR, against HAPI's server, clients and validator."""

import json
import subprocess
from pathlib import Path

from streamdido.live.outputs.estimate import as_estimate
from streamdido.live.outputs.fhir import observation
from tests.live.proxy import nginx, shipped_site
from tests.live.running import as_hl7, certificate, free_ports, lines, wait_for
from tests.live.test_feeds import STAY, assert_as_replayed
from tests.peers import java

HL7, FHIR = (Path(__file__).with_name(name) for name in ("Hl7Peer.java", "FhirPeer.java"))
TOKEN = "a-long-enough-secret"


def run(*arguments):
    done = subprocess.run(java.command(*arguments), capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    return [json.loads(line) for line in done.stdout.splitlines()]


def fill(service, beds, **fixed):
    for bed in beds:
        sent = lines(bed, **fixed)
        service.post([*sent, sent[-1] | {"discharge": True}])
    return [as_estimate(record) for record in service.predictions(at_least=6 * len(beds))]


def test_hapis_server_reads_what_we_send(serve, tmp_path):
    (port,) = free_ports(1)
    with (
        (tmp_path / "read").open("w") as read,
        subprocess.Popen(java.command(HL7, "receive", port), stdin=subprocess.PIPE, stdout=read),
    ):
        wait_for(lambda: java.listens(port), 120)
        service = serve("--send-hl7", f"127.0.0.1:{port}", "--send-hl7-field", "MSH-5=ENGINE")
        estimates = fill(service, ["A&E|1", "수술실 3"], simulated=True)
        wait_for(lambda: service.metric('output_backlog{output="hl7"}') == 0, 120)
    messages = list(map(json.loads, (tmp_path / "read").read_bytes().splitlines()))
    assert {(m["to"], m["processing"], m["result_status"]) for m in messages} == {
        ("ENGINE", "T", "R")
    }
    assert [
        (m["id"], m["bed"], m["start"], m["DIDO_EST_STATUS"], m.get("DIDO_EST_MEAN"))
        for m in messages
    ] == [
        (e["estimate_id"], e["bed"], e["start"], e["status"], e["mean"] and f"{e['mean']:.3f}")
        for e in estimates
    ]
    assert {estimate["status"] for estimate in estimates} > {"ok"}


def test_hapis_client_sends_to_us_and_reads_our_answers(serve, tmp_path):
    service = serve("--max-beds", 1)
    sent = [as_hl7(line, number) for number, line in enumerate([*STAY, STAY[0] | {"bed": "more"}])]
    (tmp_path / "sent").write_bytes("\n".join(sent).encode())
    answers = run(HL7, "send", service.mllp[1], tmp_path / "sent")
    assert answers == [*(["AA", str(n)] for n in range(len(STAY))), ["AE", str(len(STAY))]]
    assert_as_replayed(service.predictions(5))


def test_hapis_validator_accepts_every_kind_of_answer(serve, record, tmp_path):
    service = serve(token=TOKEN)
    fill(service, ["A&E 1"])
    paths = [
        "metadata",
        "Observation?_count=4",
        "Observation?bed=none",
        "Observation?a=1",
        "Patient",
    ]
    resources = [service.get(f"/v1/fhir/{path}").json() for path in paths]
    resources.append(service.get("/v1/fhir/metadata", headers={"Authorization": None}).json())
    for status in ("ok", "uncalibrated", "no_signal", "stale", "unreliable"):
        resources.append(observation(record | {"status": status, "patient_line": 3}))
    spoiled = observation(record) | {"dataAbsentReason": {"text": "beside a value"}}
    (tmp_path / "resources").write_text("\n".join(map(json.dumps, [*resources, spoiled])))

    *ours, control = run(FHIR, "validate", tmp_path / "resources")
    faults = [[text for level, text in found if level in ("error", "fatal")] for found in ours]
    assert faults == [[]] * len(resources)
    assert any(level == "error" and "obs-6" in text for level, text in control)


def test_hapis_client_pages_through_a_search_behind_the_shipped_nginx(serve, tmp_path):
    service, (port,), (pem, _) = serve(token=TOKEN), free_ports(1), certificate(tmp_path)
    estimates = fill(service, ["A", "B", "C,1"])
    trusted = tmp_path / "trusted.p12"
    keytool = ["keytool", "-importcert", "-noprompt", "-storepass", "not-secret", "-file", pem]
    subprocess.run([*keytool, "-keystore", trusted], check=True, capture_output=True)
    trust = [f"-Djavax.net.ssl.trustStore{end}" for end in (f"={trusted}", "Password=not-secret")]
    with nginx(tmp_path, shipped_site(tmp_path, service, port)):
        base = f"https://127.0.0.1:{port}/v1/fhir"
        *pages, refusal = run(*trust, FHIR, "search", base, TOKEN, "A", "C,1")
    wanted = [estimate["estimate_id"] for estimate in estimates if estimate["bed"] != "B"]
    assert pages == [wanted[:5], wanted[5:10], wanted[10:]]
    assert refusal == {"status": 404, "code": "not-found"}
