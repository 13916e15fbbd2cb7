"""Bytes in any encoding, with any line end, as blocks of whole UTF-8 lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from streamdido.errors import InputError, NoSignalError
from streamdido.ingest import limits

FORMATS = (
    "a table (text, xlsx, Parquet, JSON Lines), a .vital file, an HL7 v2 log or a WFDB record's "
    ".hea file"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


class Decoder:
    """`guessed` tells afterwards whether bytes that are not UTF-8 were read as Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self.guessed = False
        self._encoding = encoding

    def blocks(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        rest, first = b"", True
        for chunk in self._transcoded(iter(chunks)):
            if first and len(_CONTROL.findall(head := chunk[:4096].rstrip(b"\0"))) > len(head) / 50:
                raise NoSignalError(f"is not a recording: expected {FORMATS}")
            first = False
            data = chunk
            if (nul := chunk.find(b"\0")) >= 0:  # as a rule, padding at the end
                data = chunk[:nul] + chunk[nul:].translate(None, b"\0")
            if b"\r" in data or rest.endswith(b"\r"):
                data, rest = rest + data, b""
                held = b"\r" if data.endswith(b"\r") else b""  # an LF may follow
                data = data[: len(data) - len(held)].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                data += held
            end = data.rfind(b"\n") + 1
            if len(rest) + (data.find(b"\n") if end else len(data)) > limits.LINE_BYTES:
                raise InputError(
                    f"has a line longer than the limit of {limits.LINE_BYTES >> 20} MiB; "
                    "is it a table with one row a line?"
                )
            if end:
                yield self._as_utf8(b"".join([rest, memoryview(data)[:end]]))
                rest = b""
            rest += data[end:]
        if rest.strip(b" \t\r\x1a"):
            yield self._as_utf8(rest.replace(b"\r", b"\n"))

    def _transcoded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head = next(chunks, b"")
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), self._encoding)
        if encoding is None and len(head) >= 8:
            for zeros, name in ((head[1:8:2], "utf-16-le"), (head[0:8:2], "utf-16-be")):
                if zeros == bytes(4) and head[:8].count(0) == 4:
                    encoding = name
        if encoding in (None, "utf-8-sig"):
            yield from chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            for chunk in chain([head], chunks):
                yield decoder.decode(chunk).encode()
        except UnicodeError:
            raise InputError(f"is not valid {encoding} text; name its --encoding") from None

    def _as_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        text, strays = _STRAY_BYTE.subn(_windows_1252, block.decode("utf-8", "surrogateescape"))
        self.guessed |= bool(strays)
        return text.encode()


def read_lines(path: Path) -> list[str]:
    """Of a small file that other programs write, in whatever encoding."""
    return b"".join(Decoder(None).blocks([path.read_bytes()])).decode().splitlines()


def _windows_1252(stray: re.Match[str]) -> str:
    byte = bytes([ord(stray[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")
