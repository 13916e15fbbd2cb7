import json
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from streamdido.cli import main
from tests.support import ROOT, simulated_frame

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which their licences keep out of the repository."""
    folder = Path(os.environ.get("STREAMDIDO_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real recordings: set STREAMDIDO_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def real_case(data):
    return data / "vitaldb" / "case.csv"


@pytest.fixture
def surgery(tmp_path):
    path = tmp_path / "surgery.csv"
    simulated_frame(1, hours=2).to_csv(path, index=False)
    return path


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(monkeypatch, capfd):
    """Run the command line in this process. An error that would be a traceback fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamdido", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture(scope="module")
def browser():
    """Real headless Chromium. Its driver runs an event loop, so it must not outlast the module."""
    from playwright.sync_api import sync_playwright

    names = (os.environ.get("STREAMDIDO_TEST_BROWSER"), "chromium", "chromium-browser")
    program = next(filter(None, map(shutil.which, filter(None, names))), None)
    if not program and not os.environ.get("CI"):
        pytest.skip("no browser: install Chromium, or set STREAMDIDO_TEST_BROWSER")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def page(browser):
    """A dialog or a script error fails the test."""
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("pageerror", faults.append)
        yield page
        assert faults == []
