"""The report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import ats_ray as ats

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium")
@pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")
def test_the_report_shows_its_charts_loads_nothing_and_keeps_text_as_text():
    name = "<img src=x onerror=alert(1)>"
    solution = ats.solve(ats.problem("basket", dim=2, exercise=2), steps=4, points=256, shards=0, out=name)
    address, requests = solution.report("page.html").resolve().as_uri(), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(viewport={"width": 420, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        text, widths = page.inner_text("body"), page.evaluate("[...document.images].map(each => each.naturalWidth)")
        overflow = page.evaluate("document.documentElement.scrollWidth - window.innerWidth")
    assert name in text and f"{solution.estimated_error:.1e}" in text and "Where to exercise" in text
    assert len(widths) >= 5 and min(widths) > 100
    assert overflow <= 0
    assert [url for url in requests if not url.startswith("data:")] == [address]
