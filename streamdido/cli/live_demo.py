"""The live service with a simulated ward, in a folder that is deleted afterwards."""

import asyncio
import contextlib
import logging
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Collection, Iterator
from datetime import UTC
from pathlib import Path

from streamdido.cli.console import say_note
from streamdido.errors import InputError
from streamdido.live.access import Access, Address
from streamdido.live.feeds.payloads import Payloads
from streamdido.live.player import feeder, playlist
from streamdido.live.player.playlist import Reading
from streamdido.live.server import run_server
from streamdido.live.service.service import Policy
from streamdido.live.store.folder import ModelChoice, open_folder
from streamdido.pipeline.settings import window_rules
from streamdido.stays.events import Timing

_BEDS, _SPEED, _HEAD_START_HOURS = 8, 60, 3


def _only(signals: Collection[str], readings: Iterator[Reading]) -> Iterator[Reading]:
    """The page would list the others as unknown codes."""
    wanted = {*signals, playlist.CONTINUOUS_CO}
    for reading in readings:
        values = reading.values and {k: v for k, v in reading.values.items() if k in wanted}
        yield reading._replace(values=values)


def run_live_demo(http: str, token: str | None, pipeline: str | None, model: Path | None) -> None:
    logging.disable(logging.WARNING)  # stopping refuses our own feed, which is no news
    access = Access(Address.parse(http, "--http"), token=token)

    def play(url: str) -> None:
        head_start = _HEAD_START_HOURS * 3600
        start = time.time() // 300 * 300 - head_start
        beds = [playlist.simulated_bed(number + 1, start, None) for number in range(_BEDS)]
        with contextlib.suppress(InputError):  # the service has stopped
            feeder.play([_only(signals, bed) for bed in beds], url, token, _SPEED, head_start)

    def on_ready(url: str) -> None:
        say_note(f"A simulated ward, at {_SPEED} times real speed: {url}  (Ctrl-C stops it)")
        threading.Thread(target=play, args=[url], daemon=True).start()
        if sys.stderr.isatty():
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    with (
        tempfile.TemporaryDirectory() as state,
        open_folder(Path(state), ModelChoice(pipeline, model)) as opened,
    ):
        say_note(f"Pipeline: {opened.contents.pipeline.name}")
        signals = window_rules(opened.contents.pipeline).signals
        payloads = Payloads(opened.contents.pipeline, {}, UTC)
        asyncio.run(run_server(opened, Policy(Timing()), access, payloads, on_ready=on_ready))
