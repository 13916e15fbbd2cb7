"""What a person sees, on a real pseudo-terminal."""

import contextlib
import os
import subprocess
import sys
import time

import pytest

from streamdido import progress
from tests.support import simulated_frame

pty = pytest.importorskip("pty")


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "streamdido", *map(str, arguments)]
    with subprocess.Popen(command, stdout=theirs, stderr=subprocess.DEVNULL) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while piece := os.read(ours, 65536):
                shown += piece
    os.close(ours)
    assert process.returncode == 0
    return shown.decode().splitlines()


def test_the_demo_is_one_screen():
    lines = on_a_terminal("demo")
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80
    for expected in ("simulated", "o measured", "bedside", "paper", "last CO", "Next: streamdido"):
        assert expected in "\n".join(lines)


def test_a_long_replay_is_abridged_unless_every_row_is_asked_for(cli, tmp_path):
    simulated_frame(1, 4).to_csv(path := tmp_path / "long.csv", index=False)
    abridged = on_a_terminal("replay", path)
    assert len(abridged) < 30
    assert any("40 more; --all" in line for line in abridged)
    assert on_a_terminal("replay", path, "--all") == cli("replay", path).out.splitlines()


def test_output_survives_a_windows_code_page():
    done = subprocess.run(
        [sys.executable, "-m", "streamdido", "demo"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert "  alpha " in done.stdout.decode("cp1252")


def test_only_work_that_takes_long_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "into_logs", True)
    assert list(progress.tracked("ab", 2, "Quick")) == ["a", "b"]
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    list(progress.tracked(map(time.sleep, [0.02, 0]), 2, "Slow"))
    assert capsys.readouterr().err.startswith("Slow: ")
