"""Inflating gzip a piece at a time, so that neither a growing file nor a bomb is a problem."""

from collections.abc import Iterator

from streamdido.errors import InputError
from streamdido.ingest import limits

try:
    from isal import isal_zlib as zlib
except ImportError:  # it is faster, but has no wheel for some platforms
    import zlib  # type: ignore[no-redef]

GZIP_MAGIC = b"\x1f\x8b"
_PIECE = limits.MIB


class Inflater:
    """Takes compressed bytes in any portions, across concatenated members."""

    def __init__(self) -> None:
        self.compressed = 0  # consumed so far
        self.inflated = 0
        self.complete = False  # a member has just ended, with the right checksum
        self._member = zlib.decompressobj(31)

    def feed(self, data: bytes) -> Iterator[bytes]:
        piece = b""
        while data or (len(piece) == _PIECE and not self.complete):
            if self.complete:
                data = data.lstrip(b"\0")  # padding, as tapes and crashes leave
                if not data:
                    return
                self._member, self.complete = zlib.decompressobj(31), False
            try:
                piece = self._member.decompress(data, _PIECE)
            except zlib.error as error:  # type: ignore[misc]
                raise InputError(
                    f"the compressed data is damaged ({error}); copy or export the file again"
                ) from None
            self.complete = self._member.eof
            rest = self._member.unused_data if self.complete else self._member.unconsumed_tail
            self.compressed += len(data) - len(rest)
            data = rest
            self.inflated += len(piece)
            if self.inflated > limits.INFLATED_BYTES:
                raise InputError(
                    f"inflates to more than the limit of {limits.INFLATED_BYTES >> 30} GiB; "
                    "split the recording"
                )
            if piece:
                yield piece
