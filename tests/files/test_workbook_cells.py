"""Cells whose stored value is not what a careless reader would take."""

import shutil
import subprocess

import pandas as pd
import pytest
import xlsxwriter

from inbounds import InboundsError, Space, Study
from inbounds.files.cells import Reading
from inbounds.files.reading import read_data
from inbounds.files.writing import write_table


@pytest.fixture
def lab(tmp_path):
    study = Study(
        Space({"x": (0.0, 9.0)}),
        rules=["a <= 5", "b <= 5"],
        ask=True,
        batch=2,
        run_dir=tmp_path / "lab",
        progress=False,
    )
    return study, study.find(2).asked


def test_formulas_that_were_never_calculated_are_named(lab, tmp_path):
    study, asked = lab
    asked.assign(a="=2*9", b=0).to_excel(tmp_path / "told.xlsx", engine="xlsxwriter", index=False)
    with pytest.raises(InboundsError, match=r"C2, C3 of .* never calculated"):
        study.tell(tmp_path / "told.xlsx")


@pytest.mark.parametrize("ending", [".xlsx", ".ods"])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_numeric_cell_is_not_parsed_again(tmp_path, ending, decimal):
    table = pd.DataFrame({"a": [3.125, 4.125], "b": ["2,5", "1,5"], "c": [1.5, "2,25"]})
    write_table(table, tmp_path / f"t{ending}")
    read = read_data(tmp_path / f"t{ending}", Reading(decimal=decimal))[0]
    assert read.to_numpy().tolist() == [[3.125, 2.5, 1.5], [4.125, 1.5, 2.25]]


@pytest.mark.parametrize("as_file", [False, True])
def test_nor_is_a_told_one(lab, tmp_path, as_file):
    study, asked = lab
    write_table(told := asked.assign(a=3.125, b="2,5"), tmp_path / "told.xlsx")
    study.tell(tmp_path / "told.xlsx" if as_file else told)
    assert study.trials[["a", "b"]].to_numpy().tolist() == [[3.125, 2.5]] * 2


@pytest.mark.parametrize("ending", ["xlsx", "ods", "xls"])
def test_a_sheet_is_read_as_it_is_shown(tmp_path, ending):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet, hidden = book.add_worksheet("designs"), book.add_worksheet("lists")
        hidden.write_column(0, 0, range(999))
        hidden.very_hidden()
        sheet.write_row(0, 0, ["steel", "wall"])
        sheet.merge_range(1, 0, 2, 0, "mild")
        sheet.write(2, 0, "unseen")
        sheet.write_column(1, 1, [0.5, 0.75], book.add_format({"num_format": "# ?/?"}))
        sheet.write_blank(500, 200, None, book.add_format({"bold": True}))
    if ending != "xlsx":
        if not shutil.which("soffice"):
            pytest.skip("LibreOffice is not installed")
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        subprocess.run(
            ["soffice", profile, "--convert-to", ending, "t.xlsx"], cwd=tmp_path, check=True
        )
    table = read_data(tmp_path / f"t.{ending}")[0]
    assert table.to_dict("list") == {"steel": ["mild", "mild"], "wall": [0.5, 0.75]}
