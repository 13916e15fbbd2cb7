"""Downloading one file with a time-out, retries, and resuming where a transfer was cut."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import requests
import urllib3

from streamdido.errors import InputError

Checked = TypeVar("Checked")
OnProgress = Callable[[int, int | None], None]

TIMEOUT_SECONDS = 30.0
PAUSES_SECONDS = (0.5, 1.0, 3.0)
_LONGEST_PAUSE = 60.0


class _TryAgain(Exception):
    def __init__(self, cause: str, pause: float = 0.0) -> None:
        super().__init__(cause)
        self.pause = pause


def download(
    url: str, part: Path, check: Callable[[Path], Checked], on_progress: OnProgress
) -> Checked:
    """Fetch `url` into `part`, and return what `check` makes of the whole file.

    `part` is removed once checked. After a failed transfer it stays, to be resumed.
    """
    pauses = list(PAUSES_SECONDS)
    while True:
        try:
            _transfer(url, part, on_progress)
            try:
                return check(part)
            except InputError as error:
                raise _TryAgain(f"what arrived {error}") from None
            finally:
                part.unlink(missing_ok=True)
        except _TryAgain as failure:
            if not pauses:
                raise InputError(
                    f"could not download {url} in {len(PAUSES_SECONDS) + 1} tries: {failure}. "
                    "Check the network and STREAMDIDO_VITALDB_URL, or try again later"
                ) from None
            time.sleep(max(pauses.pop(0), failure.pause))


def _transfer(url: str, part: Path, on_progress: OnProgress) -> None:
    have = part.stat().st_size if part.exists() else 0
    headers = {"Accept-Encoding": "identity", "User-Agent": "streamdido"}
    if have:
        headers["Range"] = f"bytes={have}-"
    try:
        with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
            _check_status(reply, part)
            have = have if reply.status_code == 206 else 0
            length = reply.headers.get("Content-Length", "")
            total = have + int(length) if length.isdigit() else None
            with part.open("ab" if have else "wb") as file:
                for chunk in reply.raw.stream(65536, decode_content=False):
                    have += file.write(chunk)
                    on_progress(have, total)
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        raise _TryAgain(f"no answer within {TIMEOUT_SECONDS:g} s") from None
    except requests.ConnectionError:
        raise _TryAgain("cannot connect to the server") from None
    except urllib3.exceptions.HTTPError:
        raise _TryAgain("the transfer was cut short") from None
    except requests.RequestException as error:
        raise InputError(f"cannot request {url} ({error}); check STREAMDIDO_VITALDB_URL") from None


def _check_status(reply: requests.Response, part: Path) -> None:
    status = reply.status_code
    if status == 416:  # our part is not of this file
        part.unlink(missing_ok=True)
    if status >= 500 or status in (408, 416, 429):
        asked = re.fullmatch(r"\d{1,6}", reply.headers.get("Retry-After", ""))
        pause = min(float(asked[0]), _LONGEST_PAUSE) if asked else 0.0
        raise _TryAgain(f"the server answered {status}", pause)
    if status not in (200, 206):
        raise InputError(
            f"not found: the server answered {status} for {reply.url}; check the case number "
            "and STREAMDIDO_VITALDB_URL"
        )
