from tests.support import simulated_frame

HOSTILE = "<img src=x onerror=alert(1)> $a^{b$"


def test_the_report_stands_alone_in_a_browser_and_names_stay_text(cli, tmp_path, page):
    simulated_frame(1, 2).assign(case=HOSTILE).to_csv(tmp_path / "a.csv", index=False)
    report = tmp_path / "report.html"
    assert (
        cli("replay", tmp_path / "a.csv", "--pipeline", "bedside", "--report", report).status == 0
    )
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert requests == [report.as_uri()]
    assert "best baseline" in page.locator("h1 ~ .verdict").inner_text()
    assert f"Case {HOSTILE}" in page.locator("figcaption").first.inner_text()
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
