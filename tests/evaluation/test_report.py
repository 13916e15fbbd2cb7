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
    assert page.locator("tr.ours td").first.inner_text() == "Kalman DIDO"
    captions = page.locator("figcaption").all_inner_texts()
    assert captions[0].startswith("Bland-Altman")
    assert captions[2] == f"Case {HOSTILE}"
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
