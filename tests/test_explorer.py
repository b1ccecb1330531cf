"""The page of a search, in a real browser with no network."""

import shutil
import threading

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import inbounds
from examples import draw_airfoil, xfoil
from inbounds.reports.pages.drawings import drawings
from inbounds.serving import PageServer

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


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-3d-apis"])


class Visit:
    def __init__(self, browser, folder):
        self.page, self._folder, self.troubles = browser.new_page(), folder, []
        self.page.set_viewport_size({"width": 1_440, "height": 1_400})
        for event in ("pageerror", "dialog", "requestfailed"):
            self.page.on(event, lambda trouble: self.troubles.append(trouble))

    def open(self, result):
        if not isinstance(result, str):
            result.save(file := self._folder / "page.html")
        self.page.goto(result if isinstance(result, str) else file.as_uri())
        self.page.wait_for_selector("body[data-ready]")
        return self.page

    def axis(self, name):
        return self.page.locator(".axis", has=self.page.locator(f".title:text-is('{name}')"))

    def drag(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()

    def brush(self, name, low, high):
        """Between two shares of the axis. Gives the ends that the boxes then show."""
        box = self.axis(name).locator(".track").bounding_box()
        self.drag(*((box["x"] + 16, box["y"] + (1 - s) * box["height"]) for s in (low, high)))
        ends = [each.input_value() for each in self.axis(name).locator("[type=number]").all()]
        return [
            float(end or default) for end, default in zip(ends[::-1], ("-inf", "inf"), strict=False)
        ]

    def shown(self):
        return list(map(int, self.page.locator("#designs tbody label").all_inner_texts()))

    def expect(self, rows):
        """Those are what is shown, and what is saved."""
        assert self.shown() == list(rows.number) != []
        with self.page.expect_download() as download:
            self.page.click("#save")
        exact = {name: {"f": float, "i": int}.get(rows[name].dtype.kind, str) for name in rows}
        saved = pd.read_csv(download.value.path(), converters=exact)
        pd.testing.assert_frame_equal(saved, rows.reset_index(drop=True), check_exact=True)


@pytest.fixture
def visit(browser, tmp_path):
    yield (made := Visit(browser, tmp_path))
    made.page.close()
    assert made.troubles == []


@pytest.fixture(scope="module")
def parts():
    def simulate(rows):
        return {"life": np.where(rows.x > 0.8, np.inf, 9 * rows.y), "close": 1 + rows.x * 1e-8}

    space = inbounds.Space({"code": ["007", "10", "1e3", "7"], "x": (0, 1), "y": (0, 1)})
    with pytest.warns(inbounds.InboundsWarning, match="infinite"):
        return inbounds.find(
            space, 28, simulate=simulate, rules=["life >= 0", "x >= 0.1"], progress=False
        )


def test_brushes_and_typed_ends_filter_as_pandas_does(visit, parts):
    page, table = visit.open(parts), parts.table()
    visit.expect(table)
    for ends, code in {(0.2, -0.02): "1e3", (0.8, 1.02): "10"}.items():
        visit.brush("code", *ends)
        visit.expect(table[table.code == code])
    page.click("#unfilter")

    box = visit.axis("y").locator(".title").bounding_box()
    visit.drag((box["x"] + 9, box["y"] + 9), (box["x"] + 9 - 2 * box["width"], box["y"] + 9))
    assert page.locator(".title").all_inner_texts()[:3] == ["y", "code", "x"]
    table = table[table.y.between(*visit.brush("y", 0.1, 0.9))]
    visit.expect(table)
    visit.axis("x").get_by_placeholder("minimum").fill("0.45")
    page.locator("#designs th button", has_text="close").click()
    visit.expect(table[table.x >= 0.45].sort_values("close", kind="stable"))
    assert visit.axis("x").locator(".limit").inner_text() == "0.1"


def test_cells_are_shown_as_they_are(visit, parts):
    page, table = visit.open(parts), parts.table()

    def column(k):
        return page.locator(f"#designs tbody td:nth-of-type({k})").all_inner_texts()

    assert column(1) == table.code.tolist()
    assert len(set(column(5))) == table.close.nunique()
    assert column(4).count("∞") == np.isinf(table.life).sum() > 0
    visit.brush("life", 0.96, 1.02)
    visit.expect(table[np.isinf(table.life)])


def test_chosen_designs_stay_in_sight_are_compared_and_need_no_mouse(visit, parts):
    page, table = visit.open(parts), parts.table()
    page.locator("#designs input").first.focus()
    for _ in range(3):
        page.keyboard.press("Space")
        page.keyboard.press("Tab")
    assert page.locator("#comparison thead th").all_inner_texts() == [
        f"Design {i}" for i in table.number[:3]
    ]
    visit.axis("y").get_by_placeholder("maximum").press_sequentially("-0.5")
    assert "0 of 28 within the filters. 3 chosen, of which 3 outside" in page.inner_text("#count")
    visit.expect(table[:3])
    visit.axis("code").locator(".title").press("ArrowRight")
    page.keyboard.press("ArrowRight")
    assert page.locator(".title").all_inner_texts()[:3] == ["x", "y", "code"]


def test_a_users_text_stays_text(visit, found):
    page, table = visit.open(found), found.table()
    table[ODD] = table[ODD].replace("=1+1", "'=1+1")
    visit.expect(table)
    assert ODD in page.inner_text("#comparison")
    assert not page.locator("img[src=x]").count()


def test_many_columns_fit_a_narrow_screen(visit, brief):
    space = inbounds.Space({f"the_thickness_of_panel_{i}": (0, 1) for i in range(64)})
    page = visit.open(
        inbounds.find(space, 5, lambda rows: np.ones(len(rows), bool), progress=False)
    )
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.inner_text("#column-count") == "Columns: 14 of 64"
    assert page.eval_on_selector_all(
        ".title", "all => all.every(e => e.scrollWidth <= e.clientWidth)"
    )
    before = (first := page.locator("#designs tbody th").first).bounding_box()["x"]
    page.eval_on_selector("#designs", "table => table.parentElement.scrollBy(500, 0)")
    assert first.bounding_box()["x"] == before


def test_a_watched_page_keeps_filters_and_choices_and_is_framed_on_the_designs(visit, tmp_path):
    space = inbounds.Space({"x": (0, 1_000), "y": (0, 1_000)})
    options = {"rules": "total <= 20", "run_dir": tmp_path / "run", "progress": False}
    study = inbounds.Study(space, simulate=lambda rows: {"total": rows.x + rows.y}, **options)
    study.check(pd.DataFrame({"x": [1, 5, 900], "y": [2, 6, 900]}))
    with PageServer(tmp_path / "run", 0, None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = visit.open(server.address)
        assert server.secret not in page.evaluate("location.href")
        assert page.reload().ok
        assert max(map(float, page.get_attribute("#scatter", "data-frame").split())) < 30
        page.locator("#designs input").nth(1).check()
        visit.axis("x").get_by_placeholder("minimum").fill("3")
        study.check(pd.DataFrame({"x": [2, 7], "y": [2, 2]}))
        page.wait_for_selector("text=5 calls made")
        assert page.inner_text("#count") == "2 of 4 within the filters. 1 chosen."
        assert visit.shown() == [2, 5]
        page.goto("about:blank")
        server.shutdown()


def crashing(rows):
    if (rows.y > 5).any():
        raise RuntimeError(f"The mesh is inverted at {rows.y.iloc[0]}.")
    return {"total": rows.x + rows.y}


@pytest.mark.filterwarnings("ignore")
def test_a_live_page_shows_progress_and_failures_and_an_update_disturbs_nothing(visit, tmp_path):
    space = inbounds.Space({"x": (0, 9), "y": (0, 9)} | {f"z{i}": (0, 1) for i in range(20)})
    check = inbounds.Checker(crashing, on_error="invalid")
    study = inbounds.Study(
        space, simulate=check, rules="total <= 20", run_dir=tmp_path / "run", progress=False
    )
    rows = pd.DataFrame(np.random.default_rng(0).random((90, 22)), columns=list(space.columns))
    rows[["x", "y"]] *= 9
    study.check(rows[:80])
    with PageServer(tmp_path / "run", 0, None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = visit.open(server.address)
        page.set_viewport_size({"width": 900, "height": 600})
        assert page.inner_text("#causes summary") == f"✕ {(rows.y[:80] > 5).sum()} crashed"
        assert "in crashing" in page.inner_text("#causes pre")
        assert page.input_value("#crash-x") == "y"
        assert page.is_visible("#progress")

        page.click("#column-count")
        page.click("#every-column")
        page.locator("#column-choice").get_by_label("z3", exact=True).uncheck()
        page.eval_on_selector("#designs", "table => table.parentElement.scrollTo(150, 90)")
        (box := visit.axis("x").get_by_placeholder("minimum")).press_sequentially("1.")
        top = box.bounding_box()["y"]
        study.check(rows[80:])
        page.wait_for_selector(f"text={len(study.trials)} calls made")
        page.keyboard.type("5")
        assert (box.input_value(), box.bounding_box()["y"]) == ("1.5", pytest.approx(top, abs=1))
        assert page.eval_on_selector("#designs", "t => t.parentElement.scrollLeft") == 150
        assert not page.locator("#designs th button", has_text="z3").count()
        page.goto("about:blank")
        server.shutdown()


def test_wide_ranges_long_names_and_near_misses_can_be_read(visit):
    names = [f"stainless steel, cold rolled, grade {grade}, annealed" for grade in (304, 316)]
    designs = pd.DataFrame({"ohms": [1, 30, 1e3, 1e5], "steel": names * 2})
    study = inbounds.Study(
        inbounds.Space({"ohms": inbounds.Range(1, 1e5, log=True), "steel": names}),
        simulate=lambda rows: {"heat": 5 - 1e-8 * rows.ohms**3},
        rules="heat < 5",
        progress=False,
    )
    study.check(designs)
    page = visit.open(study.optimize(minimize="ohms", calls=0))
    assert page.inner_text("#best-title") == "The best is design 1"
    assert "4.99999999" in page.inner_text("#best")
    assert page.locator("#best").bounding_box()["y"] < page.locator("#axes").bounding_box()["y"]
    assert visit.brush("ohms", 0.4, 0.8) == pytest.approx([100, 1e4], rel=0.1)
    ticks = visit.axis("steel").locator(".tick").all_inner_texts()
    assert ["304" in ticks[0], "316" in ticks[1], max(map(len, ticks)) <= 15] == [True] * 3
    assert "to tell" in page.inner_text("#details") or "What moves" not in page.inner_text(
        "#details"
    )
