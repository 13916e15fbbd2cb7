"""HL7 on the wire, for the listener, the output and the player alike."""

import re
from functools import lru_cache

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.times import utc

_START, _END = b"\x0b", b"\x1c"
_MESSAGE_START = re.compile(rb"MSH[^\w\s]")
_ESCAPES = str.maketrans(
    {"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "~": "\\R\\", "&": "\\T\\"}
    | {chr(control): f"\\X{control:02X}\\" for control in range(32)}
)


def framed(message: str) -> bytes:
    return _START + message.encode() + _END + b"\r"


def escaped(text: str) -> str:
    return text.translate(_ESCAPES)


@lru_cache(maxsize=16)
def stamp(seconds: float) -> str:
    """To a tenth of a millisecond, which is as fine as HL7 goes."""
    return f"{utc(seconds):%Y%m%d%H%M%S.%f}"[:-2].removesuffix(".0000") + "+0000"


class Frames:
    """Frames split and join across reads, and anything may stand between them."""

    def __init__(self) -> None:
        self._partial: bytearray | None = None
        self.met_unframed = False  # an HL7 message outside any frame

    @property
    def is_open(self) -> bool:
        return self._partial is not None

    def feed(self, data: bytes) -> list[bytes]:
        frames = []
        *ended, rest = data.split(_END)
        for piece in ended:
            self._take(piece)
            if self._partial is not None:
                frames.append(bytes(self._partial))
            self._partial = None
        self._take(rest)
        return frames

    def _take(self, piece: bytes) -> None:
        if self._partial is None and _MESSAGE_START.search(piece.partition(_START)[0]):
            self.met_unframed = True
        if _START in piece:  # a sender that starts again has given up the frame before
            self._partial, piece = bytearray(), piece.rpartition(_START)[2]
        if self._partial is not None:
            self._partial += piece
            if len(self._partial) > limits.FRAME_BYTES:
                raise InputError(f"a frame is over the limit of {limits.FRAME_BYTES} bytes")
