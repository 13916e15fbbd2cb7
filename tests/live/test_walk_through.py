"""The commands that open docs/live.md, run as written but for the ports."""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from doctest import ELLIPSIS, OutputChecker

from tests.live.running import wait_for
from tests.support import ROOT


def test_from_a_monitor_to_the_ward_page(page, tmp_path):
    text = (ROOT / "docs/live.md").read_text()
    with (
        socket.create_server(("127.0.0.1", 0)) as http,
        socket.create_server(("127.0.0.1", 0)) as mllp,
    ):
        for usual, free in ((":8300", http), (":2575", mllp)):
            text = text.replace(usual, f":{free.getsockname()[1]}")
    consoles = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", consoles, re.MULTILINE)
    assert len(steps) == 5
    with ExitStack() as terminals:
        for command, shown in steps:
            run_until_it_shows(command, shown.strip(), tmp_path, terminals)
        page.goto(re.search("Open <(.*?)>", text)[1])
        page.get_by_text("Sim 2").first.wait_for()


def run_until_it_shows(command, shown, folder, terminals):
    def matches(output):
        return OutputChecker().check_output(shown, output.strip(), ELLIPSIS)

    if command.startswith("streamdido"):  # it keeps its terminal
        process = subprocess.Popen(
            [sys.executable, "-m", *command.split()], cwd=folder, stderr=subprocess.PIPE, text=True
        )
        terminals.enter_context(process)
        terminals.callback(process.kill)
        assert not shown or matches(process.stderr.readline())
    else:
        direct = os.environ | {"no_proxy": "*"}
        wait_for(
            lambda: matches(subprocess.check_output(command, shell=True, text=True, env=direct))
        )
