import shutil

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")


@pytest.fixture
def page():
    """With no network. Anything that the page asks for, or complains of, fails the test."""
    api, complaints = pytest.importorskip("playwright.sync_api"), []
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(offline=True, viewport={"width": 1200, "height": 900}).new_page()
        page.set_default_timeout(120_000)
        page.on("console", lambda message: complaints.extend([message.text] * (message.type == "error")))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        local = ("file:", "data:", "blob:")
        page.on("request", lambda request: complaints.extend([request.url] * (not request.url.startswith(local))))
        yield page
        browser.close()
    assert not complaints


@pytest.mark.slow
def test_a_spectrum_is_zoomed_and_a_method_switched_with_no_network(page, comparison, sensor_name, tmp_path):
    (tmp_path / "report.html").write_text(comparison.to_html(), encoding="utf-8")
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body.drawn")
    for link in page.locator("nav a").all():
        link.click()
    page.wait_for_function("!document.querySelector('.chart:not(.js-plotly-plot)')")
    assert page.locator(".chart").count() > 8 and not page.locator("details:not([open])").count()
    spectra = page.locator("h2:text-is('Noise spectra') ~ figure .chart")

    def decades():
        return spectra.evaluate("chart => chart.layout.xaxis.range[1] - chart.layout.xaxis.range[0]")

    before, area = decades(), spectra.locator(".nsewdrag").first
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.2 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 0.8 * box["height"], steps=5)
    page.mouse.up()
    page.wait_for_function(
        f"document.querySelector('.chart').layout.xaxis.range.reduce((a, b) => b - a) < {before / 2}"
    )
    assert decades() == pytest.approx(before / 4, rel=0.05)

    shown = "name => document.querySelector('.chart').data.filter(t => t.name == name).every(t => t.visible === true)"
    assert page.evaluate(shown, "raw") and not page.evaluate(shown, "linear-gradient")
    spectra.locator(".legend .traces", has_text="linear-gradient").locator(".legendtoggle").click()
    page.wait_for_function(shown, arg="linear-gradient")

    assert page.locator(".legendtext", has_text=sensor_name).count() > 0
    assert page.locator("img[src=x]").count() == 0
