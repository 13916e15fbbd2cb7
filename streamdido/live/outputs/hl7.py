"""Each record as an HL7 ORU^R01 message over MLLP, sent again until it is acknowledged."""

from __future__ import annotations

import asyncio
import json
import re
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamdido.errors import InputError
from streamdido.ingest.hl7.messages import OWN_CODES, OWN_SENDER
from streamdido.live.access import Address
from streamdido.live.mllp import Frames, escaped, framed, stamp
from streamdido.live.outputs.delivery import BATCH, Undelivered, deliver, give_up, report
from streamdido.live.outputs.estimate import (
    ESTIMATE,
    NOTICE,
    UNIT,
    VALUES,
    Code,
    as_estimate,
    remarks,
)
from streamdido.live.service.outlets import Outlet
from streamdido.live.service.service import Service
from streamdido.pipeline.rows import Row

ANSWER_SECONDS = 25.0
_RESENDS_AFTER_REFUSAL, _REFUSAL_PAUSE = 2, 0.5
_ACCEPTED, _REFUSED = ("AA", "CA"), ("AE", "AR", "CE", "CR")
_COMPONENT = r"(?:[^|~^\\\x00-\x1f]|\\[EFSRT]\\)*"
# PV1-3 as a monitor sent it, such as ICU^3^1. It has at most eleven components.
_LOCATION = re.compile(rf"{_COMPONENT}(?:\^{_COMPONENT}){{1,10}}")
_ACKNOWLEDGEMENT = re.compile(r"[\r\n]MSA(?P<bar>\W)(?P<fields>[^\r\n]*)")


class Routing(NamedTuple):
    """MSH-4 to MSH-6, by which an interface engine may route."""

    sending_facility: str = ""
    receiving_application: str = ""
    receiving_facility: str = ""


_ROUTING_FIELDS = ("msh-4", "msh-5", "msh-6")
_NO_ROUTING = Routing()


@dataclass(frozen=True)
class HL7Output:
    address: Address
    tls: ssl.SSLContext | None = None
    routing: Routing = _NO_ROUTING

    async def run(self, service: Service) -> None:
        outlet, link = await service.outlet("hl7"), _Link(self)
        try:
            await deliver(outlet, _Sender(outlet, link).send)
        finally:
            link.close()


def hl7_output(
    address: str | None,
    fields: Mapping[str, str],
    *,
    tls: bool,
    authority: Path | None,
    certificate: Path | None,
) -> HL7Output | None:
    """The output that `serve`'s options describe. Naming a certificate turns TLS on."""
    wants_tls = bool(tls or authority or certificate)
    if address is None:
        if wants_tls or fields:
            raise InputError("--send-hl7-field, -tls, -ca and -cert need --send-hl7 HOST:PORT")
        return None
    receiver = Address.parse(address, "--send-hl7")
    if not receiver.port:
        raise InputError(f"--send-hl7 {address}: give the port on which the receiver listens")
    context = _tls_context(authority, certificate) if wants_tls else None
    return HL7Output(receiver, context, _routing(fields))


def _routing(fields: Mapping[str, str]) -> Routing:
    for name, value in fields.items():
        if name not in _ROUTING_FIELDS:
            raise InputError(f"--send-hl7-field {name}: only MSH-4, MSH-5 and MSH-6 can be set")
        if value.count("^") > 2 or not value.isprintable():
            raise InputError(f"--send-hl7-field {name}: write it as NAME, or as NAME^ID^ID-TYPE")
    components = (fields.get(name, "").split("^") for name in _ROUTING_FIELDS)
    return Routing(*("^".join(map(escaped, parts)) for parts in components))


def _tls_context(authority: Path | None, certificate: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(
            f"--send-hl7-ca {authority}: cannot be used ({error}); give a PEM certificate"
        ) from None
    try:
        if certificate:
            context.load_cert_chain(certificate, password="")
    except OSError as error:
        raise InputError(
            f"--send-hl7-cert {certificate}: cannot be used ({error}); give the certificate and "
            "its key in one unencrypted PEM file"
        ) from None
    return context


def oru(estimate: Row, now: float, routing: Routing = _NO_ROUTING) -> str:
    start, end, own_id = stamp(estimate["start"]), stamp(estimate["end"]), estimate["estimate_id"]
    bed, stay = estimate["bed"], escaped(estimate["case"])
    location = bed if _LOCATION.fullmatch(bed) else escaped(bed)
    processing = "T" if "simulated" in estimate["flags"] else "P"  # training, or production
    segments = [
        f"MSH|^~\\&|{OWN_SENDER}|{'|'.join(routing)}|{stamp(int(now))}||ORU^R01^ORU_R01|{own_id}"
        f"|{processing}|2.6||||||UNICODE UTF-8",
        # HL7 requires an id and a name. We hold neither, so these are the stay and "unspecified".
        f"PID|||{stay}^^^{OWN_SENDER}||^^^^^^U",
        f"PV1||U|{location}",
        f"OBR|1||{own_id}^{OWN_SENDER}|{_coded(ESTIMATE)}|||{start}|{end}{'|' * 17}R",
        f"NTE|1||{NOTICE}",
    ]
    # A row without a value is still sent, so that a display does not keep showing the last one.
    rows = [
        ("NM", code, "" if estimate[field] is None else f"{estimate[field]:.3f}", f"{UNIT}^^UCUM")
        for field, code in VALUES.items()
    ]
    rows += [("ST", code, escaped(text), "") for code, text in remarks(estimate).items()]
    for number, (kind, code, value, unit) in enumerate(rows, start=1):
        status = "R" if value else "X"  # not verified, or not obtained
        segments.append(f"OBX|{number}|{kind}|{_coded(code)}||{value}|{unit}|||||{status}|||{end}")
    return "\r".join(segments) + "\r"


def _coded(code: Code) -> str:
    return f"{code.code}^{code.text}^{OWN_CODES}"


class _Sender:
    """A receiver that is out of order refuses with the same codes as one that dislikes a message.

    So a message is given up only if it is refused both before and after a later one is accepted.
    """

    def __init__(self, outlet: Outlet, link: _Link) -> None:
        self._outlet, self._link = outlet, link
        self._refused_to = 0  # the id up to which we have looked beyond a refused batch
        self._accepted = 0  # the id of the latest message that was accepted

    async def send(self, estimates: list[Row]) -> None:
        try:
            await self._send(estimates)
        except Undelivered:
            self._accepted = 0  # by the next try, the receiver may be refusing everything
            raise

    async def _send(self, estimates: list[Row]) -> None:
        set_aside: list[Row] = []
        for estimate in estimates:
            set_aside.append(estimate)
            if estimate["id"] > self._accepted:
                answer = await self._offer(estimate, resends=len(set_aside) == 1)
                if answer in _REFUSED:
                    continue
                self._accepted = estimate["id"]
            for earlier in set_aside:
                await self._settle(earlier)
            set_aside = []
        if len(set_aside) == BATCH and await self._accepts_one_after(set_aside[-1]["id"]):
            return
        if set_aside:
            raise Undelivered(f"the receiver refuses the messages ({answer})")

    async def _offer(self, estimate: Row, *, resends: bool) -> str:
        answer = await self._link.exchange(estimate)
        for _ in range(_RESENDS_AFTER_REFUSAL if resends else 0):
            if answer in _REFUSED:
                await asyncio.sleep(_REFUSAL_PAUSE)
                answer = await self._link.exchange(estimate)
        return answer

    async def _settle(self, estimate: Row) -> None:
        """Move past it, after a last try unless it is the one that was accepted."""
        if estimate["id"] != self._accepted:
            answer = await self._link.exchange(estimate)
            if answer in _REFUSED:
                give_up(self._outlet, estimate, f"the receiver answered {answer}")
        report(self._outlet, None)
        await self._outlet.advance(estimate["id"])

    async def _accepts_one_after(self, record_id: int) -> bool:
        """Each call tries one batch more, so that no run of refused messages is too long."""
        rows = await self._outlet.after(max(record_id, self._refused_to), BATCH)
        if not rows:
            self._refused_to = 0  # some may have been refused only for the moment
        for number, record in rows:
            if await self._link.exchange(as_estimate(json.loads(record))) in _ACCEPTED:
                self._accepted = number
                return True
            self._refused_to = number
        return False


class _Link:
    """One connection, opened when it is needed, with one message under way at a time."""

    def __init__(self, output: HL7Output) -> None:
        self._address, self._tls, self._routing = output.address, output.tls, output.routing
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._frames = Frames()

    async def exchange(self, estimate: Row) -> str:
        """Send one message, and return its acknowledgement's code."""
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                if self._streams:
                    try:
                        return await self._ask(estimate, *self._streams)
                    except OSError:  # receivers close idle connections, some after each message
                        self.close()
                self._streams = await asyncio.open_connection(*self._address, ssl=self._tls)
                self._frames = Frames()
                return await self._ask(estimate, *self._streams)
        except (OSError, InputError, UnicodeError) as error:
            self.close()
            raise Undelivered(f"{self._address}: {_cause(error)}") from None

    def close(self) -> None:
        if self._streams:
            self._streams[1].transport.abort()
            self._streams = None

    async def _ask(
        self, estimate: Row, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> str:
        writer.write(framed(oru(estimate, time.time(), self._routing)))
        while data := await reader.read(65536):
            for frame in self._frames.feed(data):
                if code := _answer_to(estimate["estimate_id"], frame.decode("latin-1")):
                    return code
        raise ConnectionError("the receiver closed the connection without an acknowledgement")


def _answer_to(control_id: str, reply: str) -> str | None:
    """None if the reply is about another message, as the second of two for one message is."""
    found = _ACKNOWLEDGEMENT.search(reply)
    if not found:
        return None
    code, _, rest = found["fields"].partition(found["bar"])
    answered = rest.partition(found["bar"])[0]
    is_unread = not answered and code in _REFUSED  # it could not even find the control id
    is_ours = answered == control_id or is_unread
    return code if is_ours and code in _ACCEPTED + _REFUSED else None


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"no acknowledgement within {ANSWER_SECONDS:g} s"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see --send-hl7-ca"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    return str(error) or "the connection was lost"
