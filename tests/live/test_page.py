"""The ward page in real Chromium."""

import re
import socket
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from tests.live.running import lines
from tests.support import ROOT

HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=20_000)


def recent(bed, without=(), **options):
    """The last half hour, ending just past a window's allowance for lateness."""
    stay = lines(bed, start=time.time() // 300 * 300 - 1500, **options)[:160]
    return [{name: value for name, value in line.items() if name not in without} for line in stay]


def tile(page, name):
    return page.locator(".tile", has=page.get_by_role("heading", name=name, exact=True))


def test_from_an_empty_ward_to_beds_in_plain_words(serve, page):
    service, requested, complaints = serve(), [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    assert "default-src 'none'" in page.goto(service.url).headers["content-security-policy"]
    expect(page.locator("main")).to_contain_text(f"127.0.0.1:{service.mllp[1]}")
    lost = recent("lost")[:120] + recent("lost", ["sbp", "dbp", "mbp"])[120:]
    service.post(recent(HOSTILE) + recent("new", ["co"]) + lost + lines("backlog"))
    latest = service.predictions(bed=HOSTILE)[-1]
    expect(tile(page, HOSTILE).locator(".value")).to_have_text(f"{latest['mean']:.1f}L/min")
    expect(tile(page, HOSTILE)).to_contain_text(f"{latest['lower']:.1f} to {latest['upper']:.1f}")
    expect(tile(page, HOSTILE)).to_contain_text(re.compile(r"Last CO \d\.\d, \d min ago"))
    expect(tile(page, "new")).to_contain_text("Needs a CO measurement")
    expect(tile(page, "lost")).to_contain_text(re.compile(r"No arterial signal since \d\d:\d\d"))
    expect(tile(page, "backlog")).to_contain_text("Not current: data is from")
    expect(page.locator(".value", has_text="L/min")).to_have_count(1)

    tile(page, HOSTILE).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(HOSTILE)
    for text in (
        "uncertainty",
        "spread",
        "Liljestrand-Zander",
        "Dropped as artefact",
        "Heart rate",
    ):
        expect(page.locator("main")).to_contain_text(text)
    page.get_by_role("link", name="Model and feeds").click()
    for text in ("repeat the last CO", "α over time", "HTTP, 127.0.0.1", "svv"):
        expect(page.locator("main")).to_contain_text(text)
    expect(page.get_by_text("Research use only")).to_be_in_viewport()
    assert page.locator("main img").count() == 0
    assert all(url.startswith(service.url) for url in requested)
    assert complaints == []


def test_a_lost_connection_shows_and_a_restart_is_caught_up(serve, page):
    service, stay = serve(), recent("OR-3")
    service.post(stay[:130])
    page.goto(service.url)
    expect(page.locator(".value")).to_contain_text("L/min")
    service.kill()
    expect(page.get_by_role("alert")).to_contain_text("Connection lost")
    expect(page.locator(".value")).to_have_text("–")
    service = serve("--http", service.url.removeprefix("http://"))
    service.post(stay[130:])
    expect(page.locator(".value")).to_have_text(f"{service.predictions(5)[4]['mean']:.1f}L/min")
    expect(page.get_by_role("alert")).to_be_hidden()
    service.kill()
    serve("--http", service.url.removeprefix("http://"), "--silence", "1s")
    expect(page.locator(".status")).to_contain_text("No new data since")
    expect(page.locator(".value")).to_have_text("–")


def test_a_token_once_and_a_bolus_by_keyboard_that_survives_a_crash(serve, page):
    token, urls = "a-long-enough-secret", []
    service, stay = serve(token=token), recent("OR-3", ["co"])
    service.post(stay[:100])
    page.on("request", lambda request: urls.append(request.url))
    page.goto(service.url)
    for typed, label in (("wrong", "Token"), (token, "That token was not accepted. Token")):
        expect(page.get_by_label(label, exact=True)).to_be_focused()
        page.keyboard.type(f"{typed}\n")
    expect(page.locator(".tile")).to_be_visible()
    page.reload()
    expect(page.locator(".tile")).to_be_visible()
    for key in ["Tab"] * 4 + ["Enter"]:
        page.keyboard.press(key)
    expect(page.get_by_role("button", name="Enter CO")).to_be_enabled()
    expect(page.locator(".tile")).to_contain_text("Needs a CO measurement")
    page.keyboard.press("Tab")
    page.keyboard.type("72\n")
    expect(page.get_by_role("status")).to_contain_text("between 0.5 and 20")
    page.keyboard.press("Backspace")
    page.keyboard.type(",2\n")
    expect(page.get_by_role("status")).to_have_text("Stored 7.2 L/min.")
    service.kill()
    service = serve(token=token)
    service.post(stay[100:])
    measured, following = service.predictions(5)[3:5]
    assert (measured["observed_mean"], following["status"]) == (7.2, "ok")
    assert following["mean"] == pytest.approx(7.2, rel=0.1)
    assert not any(token in url for url in urls)


@pytest.mark.parametrize(("width", "scheme"), [(360, "dark"), (2560, "light")])
def test_200_beds_fit_any_screen(serve, page, width, scheme):
    service, stay = serve(), recent("", every=30)[:27]
    service.post([line | {"bed": f"{'Long' * (n % 20)} {n}"} for n in range(200) for line in stay])
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    page.goto(service.url)
    expect(page.locator(".tile.current")).to_have_count(200)
    brightness = page.evaluate("+getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]")
    assert (brightness > 128) == (scheme == "light")
    page.locator(".tile").last.scroll_into_view_if_needed()
    expect(page.get_by_text("Research use only")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.get_by_label("Find a bed").fill(" 199")
    page.locator(".tile:visible").click()
    expect(page.get_by_role("img", name="over time")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_live_demo_is_labelled_as_simulated(page):
    command = [sys.executable, "-m", "streamdido", "demo", "--live", "--http", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(
                next(re.search(r"http\S+", line)[0] for line in demo.stderr if "http" in line)
            )
            expect(page.locator(".tile")).to_have_count(8)
            expect(page.get_by_text("Simulated data")).to_be_visible()
        finally:
            demo.terminate()
    assert demo.returncode == 0


def test_a_wrong_bolus_is_questioned_and_withdrawn_and_the_stay_ended(serve, page):
    service, stay = serve(), recent("OR-3", ["co"])
    for n, co in ((5, 5.0), (35, 5.1)):
        stay[n]["co"] = co
    service.post(stay[:100])
    page.goto(f"{service.url}/#/bed/OR-3")
    expect(page.locator(".value")).to_contain_text("L/min")
    page.get_by_label("just measured").fill("15")
    for _ in range(2):  # the second lands on Cancel
        page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text("Not stored.")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alertdialog")).to_contain_text("far outside this bed's interval")
    page.get_by_role("button", name="Yes, store 15").click()
    expect(page.get_by_role("status")).to_have_text("Stored 15 L/min.")
    service.post(stay[100:])
    expect(page.locator(".tile")).to_contain_text("Last CO 15.0")
    page.get_by_role("button", name="Withdraw 15.0").click()
    expect(page.get_by_role("row", name="15.0 entered")).to_contain_text("Withdrawn")
    expect(page.locator(".tile")).to_contain_text("Last CO 5.1")
    expect(page.locator(".status")).to_contain_text("A CO was withdrawn")
    expect(page.locator(".value")).to_have_text("–")
    page.get_by_role("button", name="End this stay").click()
    page.get_by_role("button", name="Yes, end the stay").click()
    expect(page.locator(".status")).to_contain_text("Stay ended")
    expect(page.get_by_role("button", name="Withdraw")).to_have_count(0)


def charted(bed, hours, **last):
    """A reading every hour, the last one 40 minutes ago, and a CO with the first."""
    rows = [
        {"bed": bed, "time": time.time() - 2400 - 3600 * ago, "sbp": 120 + ago % 3, "dbp": 60}
        | {"mbp": 80 + ago % 2, "hr": 70 + ago % 4}
        for ago in range(hours, -1, -1)
    ]
    return [rows[0] | {"co": 5.0}, *rows[1:-1], rows[-1] | last]


def test_charted_beds_and_doubts_in_plain_words_for_a_reader_only(serve, page, tmp_path, request):
    token, reader = "a-long-enough-secret", "a-long-secret-to-read"
    (tmp_path / "reader").write_text(reader)
    receiver = socket.socket()  # which takes no connection
    request.addfinalizer(receiver.close)
    receiver.bind(("127.0.0.1", 0))
    options = ["--silence", "1s", "--read-token-file", tmp_path / "reader"]
    service = serve(*options, "--send-hl7", f"127.0.0.1:{receiver.getsockname()[1]}", token=token)
    shock = {"sbp": 35, "dbp": 20, "mbp": 25, "hr": 30}
    for bed, hours, last in (("fine", 4, {}), ("old", 9, {}), ("stale", 26, {}), ("far", 4, shock)):
        service.post(charted(bed, hours, **last))
    page.goto(service.url)
    page.get_by_label("Token").fill(reader)
    page.keyboard.press("Enter")
    expect(tile(page, "old")).to_contain_text("the last CO is old")
    expect(tile(page, "stale")).to_contain_text("Needs a new CO measurement")
    expect(tile(page, "stale")).to_contain_text("From an old CO")
    expect(tile(page, "far")).to_contain_text("Unreliable: ")
    expect(page.locator(".tile.current h2")).to_have_text(["fine", "old"])
    expect(page.locator(".tile.flagged h2")).to_have_text(["old"])
    tile(page, "fine").click()
    expect(page.locator("main")).to_contain_text("single charted readings")
    expect(page.get_by_role("row", name="5.0 co")).to_contain_text("In use")
    expect(page.get_by_text("Read only")).to_be_visible()
    expect(page.get_by_role("button")).to_have_count(0)
    expect(page.locator("#notices")).to_contain_text("47 predictions are waiting for")
    page.get_by_role("link", name="Model and feeds").click()
    expect(
        page.locator(".card", has_text="Outputs").get_by_role("cell", name="47", exact=True)
    ).to_be_visible()


def test_every_flag_that_the_manual_lists_has_words():
    table = (ROOT / "docs/replay.md").read_text().partition("| Flag |")[2].partition("\n\n")[0]
    flags = {
        flag for row in table.splitlines()[2:] for flag in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    words = (ROOT / "streamdido/live/web/page/words.js").read_text()
    assert {flag for flag in flags if f"  {flag}: " not in words} == {"simulated"}  # it has a badge
