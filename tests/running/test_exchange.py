"""Ask and tell, as a laboratory uses it."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import inbounds
from inbounds.files.reading import read_data
from tests.helpers import bars_table, tiny_find, tiny_fit

pytestmark = pytest.mark.filterwarnings("ignore::inbounds.InboundsWarning")
needs_office = pytest.mark.skipif(not shutil.which("localc"), reason="needs LibreOffice Calc")
BARS = bars_table().assign(
    plies=np.arange(300) % 7 + 3, code=["007", "7", "012"] * 100, coated=np.arange(300) % 5 < 2
)


@pytest.fixture(scope="module")
def plain():
    return tiny_fit(BARS)


@pytest.fixture
def lab(plain, tmp_path, monkeypatch):
    """Asks for 8 rows at a time. A DataFrame is told as a CSV file, unless it comes as `frame`."""
    monkeypatch.chdir(tmp_path)

    def find(tell=None, frame=None, n=50, rules="strength >= 30", **options):
        if isinstance(tell, pd.DataFrame):
            tell.to_csv(tell := Path("done.csv"), index=False)
        options = {"ask": True, "batch": 8, "tell": frame if tell is None else tell} | options
        return tiny_find(BARS, n, rules=rules, run_dir="run", base=plain, **options)

    return find


def said(found):
    return " ".join(found.notes)


def test_headers_that_were_retitled_are_still_known(lab):
    asked = lab().asked
    done = asked[["design_id"]].assign(strength=250)
    found = lab(done.set_axis(["Design ID", "Strength"], axis=1), n=8)
    assert sorted(found.rows.plies) == sorted(asked.plies)


def test_a_contradicted_row_is_not_verified_until_it_is_corrected(lab):
    asked = lab().asked
    assert len(lab(asked.assign(strength=250), n=8).rows) == 8
    doubted = lab(asked[:3].assign(strength=25.0), n=8)
    assert (doubted.status, len(doubted.rows)) == ("waiting", 5)
    assert "--correct" in said(doubted)
    assert doubted.asked.design_id[:3].tolist() == asked.design_id[:3].tolist()
    assert len(lab(asked.assign(strength=250), n=8).rows) == 5
    settled = lab(asked[:3].assign(strength=[25.0, 25.0, 251.0]), n=6, correct=True)
    assert settled.outputs.strength.tolist() == [251] + [250] * 5


@pytest.mark.parametrize(
    ("first", "second", "stands"), [(30.04, 30, 1), (30, 29.96, 0), (31, "failed", 0)]
)
def test_only_a_rounding_that_changes_no_verdict_is_a_repeat(lab, first, second, stands):
    row = lab().asked[:1]
    lab(row.assign(strength=first))
    assert len(lab(row.assign(strength=second)).rows) == stands


def test_replicates_are_judged_by_their_mean_and_count_as_calls(lab):
    rows = lab().asked[:2]
    told = pd.concat([rows, rows]).assign(replicate=[1, 1, 2, 2], strength=[28, 31, 34, 20])
    for _ in range(2):
        found = lab(told)
        assert (found.outputs.strength.tolist(), found.queries) == ([31], 8 + 2)
    assert lab(rows[1:].assign(replicate=2, strength=40), correct=True).outputs.strength[1] == 35.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: {"width": round(1_000 * row.width)}, "decimal mark"),
        (lambda row: {"design_id": None, "width": 8_473}, "far from the examples"),
        (lambda row: {"design_id": "Mean", "alloy": None}, "summary"),
        (lambda row: {"design_id": None, "width": 3.3333, "alloy": None}, "no alloy"),
        (lambda row: {"plies": 6.7}, "whole numbers"),
        (lambda row: {"alloy": "stel"}, "Did you mean 'steel'"),
        (lambda row: {"depth": "8. Mai"}, "not a number"),
    ],
)
def test_a_row_that_is_no_design_is_named_and_not_recorded(lab, change, cause):
    row = lab().asked[:1].assign(strength=50)
    found = lab(row.assign(**change(row.iloc[0])))
    assert (len(found.rows), found.queries) == (0, 8)
    assert "Nothing was taken from" in said(found) and cause in said(found)


def test_a_changed_design_takes_the_place_of_its_request(lab):
    rules = ["strength >= 30", "mass <= 9"]
    row = lab(rules=rules).asked[:1]
    found = lab(row.assign(width=12.6, mass=3), rules=rules)
    assert row.design_id[0] not in set(found.asked.design_id)
    found = lab(row[["design_id"]].assign(strength=50), rules=rules)
    assert (found.rows.width.tolist(), found.queries, len(found.asked)) == ([12.6], 8, 7)


@pytest.mark.parametrize("form", ["tell", "frame"])
def test_results_told_on_different_days_merge(lab, form):
    rules = ["strength >= 30", "mass <= 9"]
    asked = lab(rules=rules).asked
    monday = lab(**{form: asked.assign(mass=[20] + [3] * 7)}, rules=rules)
    assert (len(monday.rows), monday.obstacles) == (0, {"mass <= 9": 1})
    assert monday.asked.mass.tolist() == [3] * 7
    tuesday = lab(**{form: asked.assign(strength=[50] * 6 + ["failed", "nan"])}, rules=rules)
    assert tuesday.outputs.to_numpy().tolist() == [[3, 50]] * 5
    assert tuesday.obstacles["the solver converges"] == 2


def test_results_that_trickle_in_get_no_new_rows_and_the_run_waits(lab):
    asked = lab(max_queries=10).asked
    for i in range(7):
        found = lab(asked[i : i + 1].assign(strength=50), max_queries=10)
        assert (found.status, found.queries, len(found.asked)) == ("waiting", 8, 7 - i)
    last = lab(asked[7:].assign(strength=50), max_queries=10).asked
    assert lab(last[:1].assign(strength=50), max_queries=10).status == "waiting"
    assert lab(last[1:].assign(strength=50), max_queries=10).status == "queries"


def test_a_column_that_no_rule_names_is_kept_for_a_later_rule(lab):
    asked = lab().asked
    lab(asked.assign(strength=50, price=[1, 2, 3, 5, 6, 7, None, None]), ask=False)
    found = lab(rules=["strength >= 30", "price <= 4"])
    assert found.outputs.price.tolist() == [1, 2, 3]
    assert found.asked.design_id[:2].tolist() == asked.design_id[6:].tolist()
    assert found.queries == 8 + 6


def test_remarks_in_the_batch_file_are_not_overwritten(lab):
    lab(ask="todo.csv")
    todo = pd.read_csv("todo.csv", dtype=str).assign(remark=list("abcdefgh"))
    todo.loc[:5, "strength"] = "50"
    todo.to_csv("todo.csv", index=False)
    lab("todo.csv", ask="todo.csv")
    assert pd.read_csv("todo.csv").remark[:2].tolist() == ["g", "h"]
    assert pd.read_csv("todo.earlier.csv", dtype=str).equals(todo)


def test_a_misspelt_column_is_questioned_and_can_be_mended(lab):
    with pytest.warns(inbounds.InboundsWarning, match="'widht'.*Did you mean 'width'"):
        lab(rules="widht <= 9")
    assert list(lab(rules="width <= 9").asked)[-1] == "valid"


def test_a_spreadsheets_words_are_understood(lab):
    asked = lab(rules=()).asked
    done = asked.assign(
        valid=["WAHR", "FALSCH", "y", "n", "VRAI", "Nein", "ja", "1,0"],
        code=asked.code.astype(int),
        alloy=asked.alloy.str.upper(),
        coated=asked.coated.map({True: "WAHR", False: "FALSCH"}),
    )
    found = lab(done, rules=(), ask=False)
    assert found.rows.equals(asked.loc[[0, 2, 4, 6, 7], list(BARS)].reset_index(drop=True))
    assert found.queries == 8


def convert(source, kind, locale, *options):
    """By LibreOffice, with a profile of its own in that language."""
    subprocess.run(
        ["localc", f"-env:UserInstallation={Path(locale).absolute().as_uri()}", "--headless",
         *options, "--convert-to", kind, "--outdir", "saved", source],
        env=os.environ | {"LANG": f"{locale}.UTF-8", "LC_ALL": f"{locale}.UTF-8"},
        check=True, capture_output=True, timeout=120,
    )  # fmt: skip
    return Path("saved", f"{Path(source).stem}.{kind.partition(':')[0]}")


@needs_office
@pytest.mark.parametrize(("locale", "delimiter"), [("en_US", 44), ("de_DE", 59)])
def test_a_batch_survives_libreoffice(lab, locale, delimiter):
    rules = "porosity <= 2"
    asked = lab(rules=rules, ask="todo.ods").asked
    book = openpyxl.load_workbook(convert("todo.ods", "xlsx", locale))
    for i, (*_, cell) in enumerate(book.active.iter_rows(min_row=2)):
        cell.value, cell.number_format = 0.15 if i else 0.015, "0.0%"
    book.save("done.xlsx")
    for kind in ("ods", "xls", f"csv:Text - txt - csv (StarCalc):{delimiter},34,76"):
        shutil.rmtree("run")
        lab(rules=rules)
        found = lab(saved := convert("done.xlsx", kind, locale), rules=rules, ask=False)
        assert found.rows.equals(asked.loc[:0, list(BARS)])
        assert (found.outputs.porosity.tolist(), found.queries) == ([1.5], 8)
        assert "Took the results of 8 of 8" in said(found) and "15% is 15" in said(found)
        assert read_data(saved)[0].equals(read_data(Path("done.xlsx"))[0])
    assert ("1,5" in saved.read_text()) == (locale == "de_DE")


@needs_office
def test_a_german_spreadsheet_that_misreads_a_batch_verifies_nothing_false(lab):
    asked = lab().asked
    asked.assign(strength=50).to_csv("done.csv", index=False)
    found = lab(convert("done.csv", "ods", "de_DE", "--infilter=CSV:44,34,76,1,,1031"), ask=False)
    assert len(found.rows.merge(asked)) == len(found.rows) < 4
    assert "misread the decimal mark" in said(found)
