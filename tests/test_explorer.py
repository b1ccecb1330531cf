"""The page of a search, in a real browser with no network."""

import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import inbounds
from examples import draw_airfoil, xfoil
from inbounds.reports.pages.drawings import drawings

ODD = "<img src=x onerror=alert(1)></script>"


def draw(design, axes):
    axes.bar(0, 1 / int(design[ODD] == "plain"))


@pytest.fixture(scope="module")
def found():
    space = inbounds.Space({"x": (0, 1), "y": (0, 1), ODD: ["=1+1", "plain", 'a,"b"\nc']})
    options = {"rules": "third >= 0.05", "draw": draw, "progress": False}
    return inbounds.find(space, 24, simulate=lambda rows: {"third": rows.x / 3}, **options)


def test_a_drawing_that_fails_loses_nothing(found):
    page = found.to_html()
    assert "could not be drawn. ZeroDivisionError" in page
    assert page.count(':"data:image/png;base64') >= (found.rows[ODD] == "plain").sum() > 0
    assert "<td>third</td><td>x " in page


def test_the_airfoil_example_draws():
    drawn, notes = drawings(draw_airfoil.draw, {"one": pd.Series(0.1, xfoil.SHAPE)})
    assert (list(drawn), notes) == (["one"], [])


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_brush_sort_choose_and_save(found, tmp_path):
    found.save(tmp_path / "page.html")
    verified, troubles = found.table(), []
    verified[ODD] = verified[ODD].replace("=1+1", "'=1+1")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        page = browser.new_context(offline=True).new_page()
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(event, lambda trouble: troubles.append(trouble))
        page.goto((tmp_path / "page.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=90_000)

        def saved():
            with page.expect_download() as download:
                page.click("#save")
            return pd.read_csv(
                download.value.path(), converters={name: float for name in ("x", "y", "third")}
            )

        pd.testing.assert_frame_equal(saved(), verified, check_exact=True)

        page.locator("#parallel").scroll_into_view_if_needed()
        box = page.locator("#parallel .axis-brush .background").first.bounding_box()
        page.mouse.move(x := box["x"] + box["width"] / 2, box["y"] + 0.5 * box["height"])
        page.mouse.down()
        page.mouse.move(x, box["y"] - 5, steps=3)
        page.mouse.up()
        page.wait_for_function("!document.getElementById('count').textContent.startsWith('24')")
        page.locator("#designs th button", has_text="y").first.click()
        upper = saved()
        assert 3 < len(upper) < 21
        expected = verified.nlargest(len(upper), "x").sort_values("y", ignore_index=True)
        pd.testing.assert_frame_equal(upper, expected, check_exact=True)

        for row in (0, 2):
            page.locator("#designs input").nth(row).check()
        assert sorted(saved().y) == upper.y[[0, 2]].tolist()
        assert ODD in page.inner_text("#pair")
        assert not page.locator("img[src=x]").count()
    assert troubles == []
