"""Playing readings into a service over HTTP or MLLP, resending until each is acknowledged."""

from __future__ import annotations

import heapq
import itertools
import json
import os
import socket
import ssl
import time
from collections.abc import Iterable, Iterator
from urllib.parse import urlsplit

import requests

from streamdido.errors import InputError
from streamdido.ingest.hl7.events import SIMULATOR
from streamdido.live.mllp import Frames, escaped, framed, stamp
from streamdido.live.player.playlist import CONTINUOUS_CO, Reading

PATIENCE_SECONDS = 15.0
_BATCH = 500
_TICK_SECONDS = 0.1
# MDC codes of each signal and of our unit for it.
_CODES = {
    "sbp": "150033^MDC_PRESS_BLD_ART_SYS^MDC|1.1.1.1|{}|266016^MDC_DIM_MMHG^MDC",
    "dbp": "150034^MDC_PRESS_BLD_ART_DIA^MDC|1.1.1.2|{}|266016^MDC_DIM_MMHG^MDC",
    "mbp": "150035^MDC_PRESS_BLD_ART_MEAN^MDC|1.1.1.3|{}|266016^MDC_DIM_MMHG^MDC",
    "cvp": "150087^MDC_PRESS_BLD_VEN_CENT_MEAN^MDC|1.1.2.1|{}|266016^MDC_DIM_MMHG^MDC",
    "hr": "147842^MDC_ECG_HEART_RATE^MDC|1.2.1.1|{}|264864^MDC_DIM_BEAT_PER_MIN^MDC",
    "svr": "150312^MDC_RES_VASC_SYS^MDC|1.3.1.1|{}|270656^MDC_DIM_DYNE_SEC_PER_CM_5^MDC",
    "svv": "0002-f049^SVV^MDIL|1.3.1.2|{}|262688^MDC_DIM_PERCENT^MDC",
    "co": "150276^MDC_OUTPUT_CARD^MDC|1.3.1.3|{}|265216^MDC_DIM_L_PER_MIN^MDC",
    CONTINUOUS_CO: "150492^MDC_OUTPUT_CARD_CTS^MDC|1.3.1.4|{}|265216^MDC_DIM_L_PER_MIN^MDC",
}


class _TryAgain(OSError):
    pass


def play(
    beds: Iterable[Iterator[Reading]],
    url: str,
    token: str | None,
    speed: float,
    head_start: float = 0,
) -> int:
    """Send the beds side by side, and return how many readings that was. Speed 0 never waits."""
    link = _connect(url, token)
    started, sent = time.monotonic(), 0
    batch: list[Reading] = []
    for reading in heapq.merge(*beds, key=lambda reading: reading.due):
        due = started + (reading.due - head_start) / speed if speed else 0
        if due > time.monotonic() or len(batch) >= _BATCH:
            _deliver(link, batch, url)
            batch = []
            if (wait := due - time.monotonic()) > 0:
                time.sleep(max(wait, _TICK_SECONDS))
        batch.append(reading)
        sent += 1
    _deliver(link, batch, url)
    return sent


def hl7_message(reading: Reading, control_id: int) -> str:
    sent = stamp(reading.time)
    sender = SIMULATOR if reading.simulated else "streamdido"
    kind = "ADT^A03^ADT_A03" if reading.values is None else "ORU^R01^ORU_R01"
    segments = [
        f"MSH|^~\\&|{sender}||||{sent}||{kind}|{control_id}|P|2.6|||NE|AL||UNICODE UTF-8",
        f"PID|||{escaped(reading.patient)}",
        f"PV1||I|{escaped(reading.bed)}",
    ]
    if reading.values is not None:
        segments.append(f"OBR|1|||182777000^monitoring of patient^SCT|||{sent}")
        for number, (name, value) in enumerate(reading.values.items(), start=1):
            body = _CODES.get(name, name + "||{}|").format(value)
            segments.append(f"OBX|{number}|NM|{body}|||||R")
    return "\r".join(segments) + "\r"


class _HttpLink:
    def __init__(self, url: str, token: str | None) -> None:
        self._url = url.rstrip("/").removesuffix("/v1/samples") + "/v1/samples"
        self._session = requests.Session()
        self._session.trust_env = False  # patient data takes no detour through a proxy
        self._session.verify = os.environ.get("SSL_CERT_FILE") or True
        if token:
            self._session.headers["Authorization"] = f"Bearer {token}"

    def send(self, batch: list[Reading]) -> None:
        body = "\n".join(json.dumps(_json_line(reading)) for reading in batch)
        reply = self._session.post(self._url, body, timeout=30, allow_redirects=False)
        if reply.status_code >= 500:
            raise _TryAgain(f"{reply.status_code} {reply.text[:200]}")
        if reply.status_code >= 300:
            hint = "; set STREAMDIDO_TOKEN" if reply.status_code == 401 else ""
            raise InputError(f"{self._url} answered {reply.status_code} {reply.text[:200]}{hint}")
        batch.clear()


class _MllpLink:
    """Like a monitor, it waits for each acknowledgement, so that a resend keeps the order."""

    def __init__(self, host: str, port: int, tls: bool) -> None:
        self._host, self._port, self._tls = host, port, tls
        self._socket: socket.socket | None = None
        self._ids = itertools.count(1)

    def send(self, batch: list[Reading]) -> None:
        link, self._socket = self._socket or self._open(), None
        try:
            while batch:
                link.sendall(framed(hl7_message(batch[0], next(self._ids))))
                frames, replies = Frames(), list[bytes]()
                while not replies:
                    if not (data := link.recv(4096)):
                        raise _TryAgain("the connection was closed; is this sender allowed?")
                    replies = frames.feed(data)
                answer = replies[0].decode("utf-8", "replace").partition("\rMSA|")[2].strip()
                if not answer.startswith(("AA", "CA")):
                    raise _TryAgain(answer)
                del batch[0]
        except BaseException:
            link.close()
            raise
        self._socket = link

    def _open(self) -> socket.socket:
        link = socket.create_connection((self._host, self._port), timeout=30)
        if self._tls:
            return ssl.create_default_context().wrap_socket(link, server_hostname=self._host)
        return link


def _connect(url: str, token: str | None) -> _HttpLink | _MllpLink:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return _HttpLink(url, token)
        if parts.scheme in ("mllp", "mllps") and parts.hostname and parts.port:
            return _MllpLink(parts.hostname, parts.port, parts.scheme == "mllps")
    except ValueError:
        pass
    raise InputError(f"--to {url}: write it as http://HOST:PORT or mllp://HOST:PORT")


def _deliver(link: _HttpLink | _MllpLink, batch: list[Reading], url: str) -> None:
    deadline, left = time.monotonic() + PATIENCE_SECONDS, len(batch)
    while batch:
        try:
            link.send(batch)
        except OSError as error:
            if len(batch) < left:
                deadline, left = time.monotonic() + PATIENCE_SECONDS, len(batch)
            if time.monotonic() > deadline:
                cause = "cannot connect" if type(error) is requests.ConnectionError else error
                raise InputError(
                    f"{url} took no data for {PATIENCE_SECONDS:g} s ({cause}); is it running?"
                ) from None
            time.sleep(0.25)


def _json_line(reading: Reading) -> dict[str, object]:
    line: dict[str, object] = {"bed": reading.bed, "patient": reading.patient, "time": reading.time}
    if reading.simulated:
        line["simulated"] = True
    return line | ({"discharge": True} if reading.values is None else reading.values)
