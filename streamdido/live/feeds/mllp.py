"""HL7 over MLLP: frames in, one acknowledgement out for each, once its data is on disk."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
import socket
import time

from streamdido.errors import InputError
from streamdido.ingest.hl7 import messages as hl7
from streamdido.ingest.hl7.messages import Header
from streamdido.live import limits
from streamdido.live.feeds.payloads import Parsed, Payloads
from streamdido.live.feeds.senders import Sender
from streamdido.live.service import Service, Unavailable
from streamdido.live.web.access import Access

log = logging.getLogger(__name__)

START, END = b"\x0b", b"\x1c"
_NO_HEADER = hl7.parse_header("MSH|^~\\&|||||||||P|2.6")
_control_ids = itertools.count(time.time_ns() // 1000)


class Frames:
    """Frames split and join across reads, and anything may stand between them."""

    def __init__(self) -> None:
        self._partial: bytearray | None = None

    @property
    def is_open(self) -> bool:
        return self._partial is not None

    def feed(self, data: bytes) -> list[bytes]:
        frames = []
        *ended, rest = data.split(END)
        for piece in ended:
            self._take(piece)
            if self._partial is not None:
                frames.append(bytes(self._partial))
            self._partial = None
        self._take(rest)
        return frames

    def _take(self, piece: bytes) -> None:
        if START in piece:  # a sender that starts again has given up the frame before
            self._partial, piece = bytearray(), piece.rpartition(START)[2]
        if self._partial is not None:
            self._partial += piece
            if len(self._partial) > limits.FRAME_BYTES:
                raise InputError(f"a frame is over the limit of {limits.FRAME_BYTES} bytes")


class MllpListener:
    def __init__(self, service: Service, payloads: Payloads, access: Access) -> None:
        self._service, self._payloads, self._access = service, payloads, access
        self._writers: set[asyncio.StreamWriter] = set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = (writer.get_extra_info("peername") or [""])[0]
        senders = self._service.senders
        if not self._access.admits_monitor(peer, False) or len(self._writers) >= limits.CONNECTIONS:
            senders.messages["mllp", "refused_connection"] += 1
            writer.transport.abort()
            return
        sender = senders.get("mllp", peer)
        self._writers.add(writer)
        sender.connections += 1
        try:
            # Monitors may be quiet for an hour, so only the network can tell that one is gone.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            await self._converse(reader, writer, sender)
        except InputError as error:
            senders.count(sender, "refused")
            log.warning("closing a connection", extra={"peer": peer, "cause": str(error)})
            writer.write(acknowledgement(_NO_HEADER, str(error)).encode())
        except OSError:  # also a time-out
            writer.transport.abort()
        finally:
            sender.connections -= 1
            self._writers.discard(writer)
            writer.close()

    def close(self) -> None:
        for writer in self._writers:
            writer.close()

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, sender: Sender
    ) -> None:
        frames, deadline, loop = Frames(), None, asyncio.get_running_loop()
        while True:
            async with asyncio.timeout_at(deadline):
                data = await reader.read(65536)
            if not data:
                return
            if whole := frames.feed(data):
                writer.write(await self._answer(whole, sender))
                deadline = None
                async with asyncio.timeout(limits.SLOW_CLIENT_SECONDS):
                    await writer.drain()
            if frames.is_open and deadline is None:
                deadline = loop.time() + limits.SLOW_CLIENT_SECONDS
            if len(data) == 65536:
                await asyncio.sleep(0)  # a full buffer is read without ever waiting

    async def _answer(self, frames: list[bytes], sender: Sender) -> bytes:
        """Frames that came together are stored together, in order."""
        if len(frames) == 1:
            return await self._take(frames[0], sender)
        return b"".join(await asyncio.gather(*(self._take(frame, sender) for frame in frames)))

    async def _take(self, frame: bytes, sender: Sender) -> bytes:
        text, header, problem, parsed = hl7.decode(frame), _NO_HEADER, None, Parsed()
        try:
            header = hl7.parse_header(text.lstrip().replace("\n", "\r").partition("\r")[0])
            self._payloads.add_hl7(parsed, self._payloads.hl7.parse(text, time.time()), sender.name)
            if parsed.events:
                await self._service.submit(parsed.events)
        except (InputError, Unavailable) as error:
            problem = str(error)
        senders = self._service.senders
        senders.count(sender, "refused" if problem else "taken" if parsed.events else "ignored")
        if not problem:
            senders.note_unused(parsed.unknown, parsed.dropped)
        reply = acknowledgement(header, problem, self._payloads.settings.always_aa)
        with contextlib.suppress(UnicodeError):
            if len(text) == len(frame):  # it came in a one-byte character set
                return reply.encode("latin-1")
        return reply.encode()


def acknowledgement(header: Header, problem: str | None, always_aa: bool = False) -> str:
    """The framed reply that MSH-15 and MSH-16 ask for, which may be none.

    Never AR: after one, GE monitors disconnect and their data is lost.
    """
    field, separator, component = header.field, header.separator, header.component
    due = ("AL", "ER" if problem else "SU")
    if field(9).startswith("ACK"):
        return ""
    if field(15) in due and not always_aa:
        code = "CE" if problem else "CA"
    elif field(16) in due or not field(16) or always_aa:
        code = "AE" if problem else "AA"
    else:
        return ""
    event = (*field(9).split(component), "")[1] or "R01"
    sent = time.strftime("%Y%m%d%H%M%S+0000", time.gmtime())
    msh = ["MSH", field(2), field(5), field(6), field(3), field(4), sent, ""]
    msh += [component.join(["ACK", event, "ACK"]), str(next(_control_ids)), field(11), field(12)]
    msa = ["MSA", code, field(10)]
    if problem:
        msa.append("".join(" " if c in separator + field(2) else c for c in problem)[:80])
    return f"\x0b{separator.join(msh)}\r{separator.join(msa)}\r\x1c\r"
