import gzip
import json
import select
import socket
import ssl
import subprocess
import sys
import zlib

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.live.running import (
    SKIPPING,
    T0,
    as_hl7,
    certificate,
    framed,
    lines,
    replies,
    serving,
    wait_for,
)

TOKEN = "a-long-enough-secret"


def test_a_batch_with_a_bad_line_is_refused_whole(serve):
    service, good = serve(), "\n".join(map(json.dumps, lines()[:2]))
    for bad, cause in {
        "{": "not valid JSON",
        '{"bed": "a", "time": 1, "\\ud83d/HR": 70}': "not valid JSON",
        "[1]": "not a JSON object",
        '{"time": 1, "hr": 70}': '"bed"',
        '{"bed": "a", "hr": 70}': "the time",
        '{"bed": "a", "time": 1766200000000, "hr": 70}': "not milliseconds",
        '{"bed": "a", "time": 1, "hr": "70"}': "finite number",
        '{"bed": "a", "time": 1, "hr": 1e999}': "finite number",
        '{"bed": ["a"], "time": 1}': "must be text",
        '{"a":' * 99: "nested deeper",
        " " * 70000 + "{}": "longer than the limit",
    }.items():
        reply = service.post(f"{good}\n{bad}\n")
        assert reply.status_code == 400
        assert reply.json()["error"].startswith("line 3: ")
        assert cause in reply.json()["error"]
    assert service.get("/healthz").json()["beds"] == 0
    assert service.post(good.encode("utf-8-sig")).json() == {
        "accepted": 2,
        "unused": ["cvp", "svr", "svv"],
    }


def test_compressed_bodies(serve):
    service, line = serve(), json.dumps(lines()[0]).encode() + b"\n"
    packed = gzip.compress(line * 99)
    for encoding, body, accepted in [
        ("gzip", packed * 30, 99 * 30),
        ("deflate", zlib.compress(line), 1),
        ("deflate", zlib.compress(line, wbits=-15), 1),
        ("gzip", packed[:-4], None),
        ("gzip", line, None),
    ]:
        reply = service.post(body, headers={"Content-Encoding": encoding})
        assert reply.json().get("accepted") == accepted
        assert reply.status_code == (200 if accepted else 400)


def test_a_local_time_is_in_the_services_zone(serve):
    service = serve("--timezone", "Europe/Rome")
    service.post([{"bed": "a", "time": "1970-01-02T01:00:00", "hr": 70, "discharge": True}])
    assert service.predictions()[0]["start"] == 86400


def test_predictions_are_paged_and_filtered(serve):
    service, name = serve(), "a'; DROP TABLE predictions; --\n"
    service.post(lines(name) + lines("b"))
    first = service.get("/v1/predictions", params={"bed": name, "limit": 3}).json()
    rest = service.get("/v1/predictions", params={"bed": name, "after": first["next"]}).json()
    assert [r["start"] - T0 for r in first["predictions"] + rest["predictions"]] == [
        0,
        300,
        600,
        900,
        1200,
    ]
    assert rest["next"] is None
    assert [r["id"] for r in service.predictions()] == list(range(1, 11))
    assert service.get("/v1/predictions?after=x").status_code == 400


def test_events_resume_from_the_last_id_and_go_on_live(serve):
    service, stay = serve(), lines()
    service.post(stay[:100])
    with service.get("/v1/events", headers={"Last-Event-ID": "1"}, stream=True) as stream:
        requests.post(service.url + "/v1/samples", "\n".join(map(json.dumps, stay[100:])))
        data = (line[6:] for line in stream.iter_lines(1) if line.startswith(b"data: "))
        assert [json.loads(next(data)) for _ in range(4)] == service.predictions()[1:]
        service.stop()  # an open stream does not hold that up


def test_metrics_and_logs_are_well_formed(serve):
    service = serve()
    service.post(lines(hours=1.5))
    values = {
        s.name: s.value
        for f in text_string_to_metric_families(service.get("/metrics").text)
        for s in f.samples
    }
    errors = [r["mean"] - r["observed_mean"] for r in service.predictions() if r["mean"]]
    assert values["streamdido_rmse"] == pytest.approx(
        (sum(e * e for e in errors) / len(errors)) ** 0.5
    )
    assert {"streamdido_coverage", "streamdido_lag_seconds", "streamdido_windows_total"} <= set(
        values
    )
    logged = [json.loads(line)["event"] for line in service.log.read_text().splitlines()]
    assert logged == ["ready", "stay started"]


def test_a_silent_bed_closes_its_window_and_then_leaves_memory(serve):
    service = serve("--lateness", "1s", "--silence", "0.3s", "--max-beds", 1, before=SKIPPING)
    service.post(lines(every=1)[:140])
    assert service.post(lines("another")[:1]).status_code == 503
    assert service.predictions(1)[0]["observed_sd"] > 0
    service.skip(1800)
    wait_for(lambda: service.get("/healthz").json()["beds"] == 0)
    assert service.post(lines("another")[:1]).ok


def test_loopback_refuses_foreign_hosts_and_origins(serve):
    service = serve()
    for headers in (
        {"Host": "evil.example"},
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
    ):
        for path in ("/v1/predictions", "/socket.io/?EIO=3&transport=websocket"):
            assert service.get(path, headers=headers).status_code == 403
        assert service.post(lines()[:1], headers=headers).status_code == 403
    assert service.post(lines()[:1], headers={"Origin": service.url}).ok


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--http", "0.0.0.0:0"], "needs a token"), (["--mllp", "0.0.0.0:0"], "needs an allow-list")],
)
def test_another_address_does_not_start_unguarded(tmp_path, arguments, cause):
    command = [sys.executable, "-m", "streamdido", *serving(tmp_path / "s", *arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1
    assert cause in done.stderr
    assert not (tmp_path / "s").exists()


def test_the_token_and_the_allow_list(serve):
    service = serve("--allow", "127.0.0.2", token=TOKEN)
    for path in (
        "/v1/predictions",
        "/v1/events",
        "/metrics",
        "/ward/beds",
        f"/ward/beds?token={TOKEN}",
    ):
        assert service.get(path, headers={"Authorization": "Bearer wrong"}).status_code == 401
    for path in ("/v1/samples", "/v1/bolus"):
        assert service.post("{}", path, headers={"Authorization": None}).status_code == 401
    assert requests.get(service.url + "/socket.io/?EIO=3&transport=websocket").status_code == 403
    assert requests.get(service.url + "/healthz").ok
    assert service.post(lines()[:1]).ok
    message = framed(as_hl7(lines()[0]))
    with pytest.raises(ConnectionError), service.connect() as link:
        link.sendall(message)
        replies(link, 1)
    with socket.create_connection(service.mllp, 20, source_address=("127.0.0.2", 0)) as link:
        link.sendall(message)
        assert "MSA|AA" in replies(link, 1)[0]


def test_tls(serve, tmp_path):
    pem, key = certificate(tmp_path)
    service = serve("--tls-cert", pem, "--tls-key", key, "--mllp-tls")
    assert service.url.startswith("https://")
    assert service.get("/healthz", verify=str(pem)).ok
    with ssl.create_default_context(cafile=pem).wrap_socket(
        service.connect(), server_hostname="127.0.0.1"
    ) as link:
        link.sendall(framed(as_hl7(lines()[0])))
        assert "MSA|AA" in replies(link, 1)[0]


def slow_clients(service):
    slow = [service.connect()]
    slow[0].sendall(b"\x0bMSH|")
    slow.append(socket.create_connection(service.web, 20))
    slow[1].sendall(b"POST /v1/samples HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
    return [*slow, socket.create_connection(service.web, 20)]


def test_oversized_and_slow_clients_hold_up_nobody(serve):
    service = serve()
    slow = slow_clients(service)
    bomb = gzip.compress(b" " * (20 << 20), 1)
    assert service.post(bomb, headers={"Content-Encoding": "gzip"}).status_code in (400, 413)
    with service.connect() as link, service.connect() as flood:
        flood.sendall(b"\x0b" + b"x" * ((1 << 20) + 1))
        assert "over the limit" in replies(flood, 1)[0]
        link.sendall(framed(as_hl7(lines()[0])))
        assert "MSA|AA" in replies(link, 1)[0]
    assert select.select(slow, [], [], 0)[0] == []  # they are still being waited for


def test_slow_clients_are_dropped(serve):
    service = serve(before="from streamdido.live import limits; limits.SLOW_CLIENT_SECONDS = 2")
    slow = slow_clients(service)
    assert slow[0].recv(99) == slow[2].recv(99) == b""
    assert slow[1].recv(99).startswith(b"HTTP/1.1 408")


def test_connections_past_the_limit_are_refused(serve):
    service = serve(before="from streamdido.live import limits; limits.CONNECTIONS = 1")
    message = framed(as_hl7(lines()[0]))
    with service.connect() as first:
        first.sendall(message)
        replies(first, 1)
        with pytest.raises(ConnectionError), service.connect() as second:
            second.sendall(message)
            replies(second, 1)
    assert service.get("/healthz").ok
    with pytest.raises(requests.ConnectionError):
        requests.get(service.url + "/healthz")


def test_a_bolus_is_not_paired_with_old_data(serve):
    service = serve()
    service.post(lines()[:40])
    reply = service.post('{"bed": "OR-3", "co": 5}', "/v1/bolus")
    assert reply.status_code == 409
    assert "too far behind" in reply.text
