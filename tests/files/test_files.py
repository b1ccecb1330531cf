import gzip
import struct
import tarfile
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import inbounds
from inbounds.domain.schema import infer_schema
from inbounds.files.cells import Reading
from inbounds.files.images import contact_sheet, read_images, write_pictures
from inbounds.files.reading import read_data
from inbounds.files.writing import write_samples
from tests.helpers import orders_table

CLEAN = "size,price,city,zip\n1,1234.5,Zürich,0123\n2,0.25,Köln,4500\n30,17.0,NA,0900\n"
EUROPEAN = "size;price;city;zip\n1;1.234,5;Zürich;0123\n2;0,25;Köln;4500\n30;17,0;NA;0900\n"


def read(tmp_path, content, name="table.csv", **flags):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data(tmp_path / name, Reading(**flags))[0]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,,,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", " , ")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        "".join(line + "," * (2 - line.count(",")) + "\n" for line in EUROPEAN.splitlines()),
        CLEAN.replace("zip\n", "zip\n[mm],EUR,,-\n"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1\u00a0234.5"),
        "Orders of 2024\n\n" + CLEAN,
        "Orders of 2024,,,\nPrinted,today,,\n" + CLEAN,
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    ],
)
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, content):
    expected = pd.DataFrame(
        {
            "size": [1, 2, 30],
            "price": [1234.5, 0.25, 17.0],
            "city": ["Zürich", "Köln", "NA"],
            "zip": ["0123", "4500", "0900"],
        }
    )
    pd.testing.assert_frame_equal(read(tmp_path, content), expected)


@pytest.mark.parametrize(
    ("content", "flag", "settled", "first"),
    [
        ("a;b\n1,234;x\n5,678;y\n", "--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;x\n5.678;y\n", "--decimal", {"decimal": ","}, 1234),
        (
            "a,b\n01/02/2024,1\n03/04/2024,2\n",
            "--date-order",
            {"date_order": "dmy"},
            pd.Timestamp("2024-02-01"),
        ),
        ("1.5,2\n3.5,4\n", "--header-row", {"header_row": 0}, 1.5),
        (
            "a\n" + "".join(f"{i}\n" for i in range(20)) + "1O\n",
            "--type",
            {"types": {"a": "category"}},
            "0",
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, content, flag, settled, first):
    with pytest.raises(inbounds.InboundsError, match=flag):
        read(tmp_path, content)
    assert read(tmp_path, content, **settled).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("", "t.csv", "empty"),
        ("a,b\n", "t.csv", "no rows"),
        ("a,b\nöü,1\n".encode() + b"\xe9,2\n", "t.csv", "stray byte on line 3"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "t.csv", "Line 4"),
        ("a,a\n1,2\n", "t.csv", "Two columns"),
        ('a,b\n1,"2\n3,4\n', "t.csv", "never closed"),
        (b"PK\3\4\0\0\1" + bytes(range(1, 99)), "t.csv", "not a text file"),
        ("a,b", "t.xlsx", "Excel"),
        ("a,b", "t.parquet", "Parquet"),
        ("a,b", "t.npy", "npy"),
        ("a,b", "t.zip", "Cannot read"),
        ("a,b", "t.bin", "CIFAR"),
        ("a,b", "t-ubyte", "IDX"),
    ],
)
def test_a_broken_file_names_its_cause(tmp_path, content, name, cause):
    with pytest.raises(inbounds.InboundsError, match=cause):
        read(tmp_path, content, name)


def test_accounting_negatives_and_a_small_extra_sheet(tmp_path):
    assert read(tmp_path, "a,b\n1.5-,(2.25)\n3,$4\n").to_numpy().tolist() == [[-1.5, -2.25], [3, 4]]
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"Read me": ["hello"]}).to_excel(book, sheet_name="About", index=False)
        orders_table(20).to_excel(book, sheet_name="Data", index=False)
    table, notes = read_data(tmp_path / "t.xlsx")
    assert (len(table), "'Data'" in notes[0]) == (20, True)
    assert "formulas with no stored value as empty, such as A2" in notes[1]


def test_a_pickled_array_is_never_loaded(tmp_path):
    np.save(tmp_path / "t.npy", np.array([{}], dtype=object))
    with pytest.raises(inbounds.InboundsError, match="numeric"):
        read_data(tmp_path / "t.npy")


@settings(max_examples=400)
@given(st.binary(max_size=60) | st.text('ab01.,;"\t\n -/:é', max_size=60))
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path, content):
    try:
        assert isinstance(read(tmp_path, content), pd.DataFrame)
    except inbounds.InboundsError as error:
        assert str(error)


def write(table, path):
    schema = infer_schema(table)[0]
    write_samples(schema, np.array_split(schema.values(table), 3), path, len(table))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    table = (
        orders_table(60)
        .assign(fine=np.random.default_rng(0).random(60) / 3)
        .rename(columns={"count": "=1+1"})
    )
    write(table, tmp_path / f"t{suffix}")
    pd.testing.assert_frame_equal(
        read_data(tmp_path / f"t{suffix}")[0], table, check_exact=True, check_dtype=False
    )


@given(st.lists(st.floats(-1e100, 1e100), min_size=3, max_size=9))
def test_any_float_survives_a_csv_file(tmp_path, numbers):
    write(pd.DataFrame({"x": numbers}), tmp_path / "t.csv")
    assert read_data(tmp_path / "t.csv")[0].x.tolist() == numbers


def test_formulas_stay_text(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@SUM(A1)", "-2+3", "+cmd"], "x": [-1.5, 2, 3, 4]})
    write(table, tmp_path / "t.csv")
    write(table, tmp_path / "t.xlsx")
    assert (
        tmp_path / "t.csv"
    ).read_text() == "'=name,x\n'=1+1,-1.5\n'@SUM(A1),2.0\n'-2+3,3.0\n'+cmd,4.0\n"
    assert [cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]] == [
        "s"
    ] * 5


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def failing():
        yield np.zeros((200_000, 2))
        raise inbounds.SamplingError("stopped")

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(inbounds.SamplingError):
        write_samples(infer_schema(np.eye(2))[0], failing(), tmp_path / "t.csv", 10**6)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_every_image_format_gives_the_same_pixels(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 3, 32, 32), dtype=np.uint8)
    write_pictures([pixels[:2]], tmp_path / "set" / "cat")
    write_pictures([pixels[2:]], tmp_path / "set" / "dog")
    with (
        tarfile.open(tmp_path / "set.tar.gz", "w:gz") as archive,
        zipfile.ZipFile(tmp_path / "set.zip", "w") as zipped,
    ):
        archive.add(tmp_path / "set", "set")
        zipped.writestr("__MACOSX/._0.png", b"junk")
        for file in (tmp_path / "set").rglob("*.png"):
            zipped.write(file, file.relative_to(tmp_path))
    (tmp_path / "set.bin").write_bytes(
        b"".join(bytes([i // 2]) + image.tobytes() for i, image in enumerate(pixels))
    )
    for name in ("set", "set.tar.gz", "set.zip", "set.bin"):
        images = read_images(tmp_path / name)
        assert np.array_equal(images.pixels, pixels)
        assert images.labels.tolist() == (
            [0, 0, 1, 1] if name == "set.bin" else ["cat", "cat", "dog", "dog"]
        )
    (tmp_path / "x-ubyte.gz").write_bytes(
        gzip.compress(struct.pack(">4B3I", 0, 0, 8, 3, 4, 32, 32) + pixels[:, 0].tobytes())
    )
    assert np.array_equal(read_data(tmp_path / "x-ubyte.gz")[0], pixels[:, :1])


def test_pictures_of_two_sizes_are_refused(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    Image.new("L", (5, 4)).save(tmp_path / "b.png")
    with pytest.raises(inbounds.InboundsError, match=r"b\.png"):
        read_images(tmp_path)


def test_a_contact_sheet_frames_only_the_marked():
    sheet = contact_sheet(np.zeros((2, 1, 4, 4), np.uint8), np.array([False, True]), columns=2)
    assert [sheet.getpixel(at) for at in [(0, 0), (8, 0), (11, 3)]] == [
        (255, 255, 255),
        (220, 30, 30),
        (0, 0, 0),
    ]


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_a_carriage_return_cannot_start_a_row(tmp_path, suffix):
    table = pd.DataFrame({"text": ["x\r=1+1", "y", "x\r=1+1"], "n": [1, 2, 3]})
    write(table, tmp_path / f"t{suffix}")
    assert pd.read_csv(tmp_path / f"t{suffix}", sep="," if suffix == ".csv" else "\t").equals(table)
    assert read_data(tmp_path / f"t{suffix}")[0].equals(table)


def workbook(path, rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


@pytest.mark.parametrize("stray", ["XFD1", "NTO1", "A200000"])
def test_a_stray_cell_in_a_workbook_takes_little_memory(tmp_path, stray):
    path = workbook(
        tmp_path / "t.xlsx", [["a", "b"], *[[i, 1] for i in range(2_000)]], **{stray: 7}
    )
    tracemalloc.start()
    try:
        assert read_data(path, Reading(header_row=1))[0].b.count() == 2_000
    except inbounds.InboundsError as error:
        assert stray == "XFD1" and stray in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 30e6


def test_a_formula_with_no_value_is_named(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["a", "b"], [1, "=A2*2"], [2, "=A3*2"]])
    with pytest.raises(inbounds.InboundsError, match=r"Cell B2 .* no stored value"):
        read_data(path)
    assert read_data(path, Reading(drop=("b",)))[0].a.tolist() == [1, 2]


@pytest.mark.parametrize(
    "levels",
    [
        np.linspace(0, 1, 16, dtype=np.float32),
        np.linspace(-3_000, 3_000, 16).astype(np.int32),
        np.linspace(0, 2e6, 16).astype(np.int32),
        np.linspace(0, 4_095, 16).astype(np.uint16),
    ],
)
def test_deep_tiff_pixels_keep_their_values(tmp_path, levels):
    Image.fromarray(levels.reshape(4, 4)).save(tmp_path / "a.tif")
    assert np.array_equal(read_images(tmp_path).pixels.ravel(), levels)


def test_full_16_bit_pictures_become_8_bit(tmp_path):
    Image.fromarray(np.array([[0, 256], [32_768, 65_535]], np.uint16)).save(tmp_path / "a.png")
    assert read_images(tmp_path).pixels.ravel().tolist() == [0, 1, 128, 255]


def test_a_large_picture_is_refused_before_it_is_decoded(tmp_path):
    Image.new("L", (3_000, 3_000)).save(tmp_path / "a.png")
    (tmp_path / "a.png").write_bytes((tmp_path / "a.png").read_bytes()[:100])
    with pytest.raises(inbounds.InboundsError, match="3000 by 3000"):
        read_images(tmp_path)


def test_times_of_day_are_not_dates_and_summer_time_is_kept(tmp_path):
    table = read(
        tmp_path, "t,at\n18.00.00,2024-01-05T00:00+01:00\n09.30.00,2024-07-05T00:00+02:00\n"
    )
    assert table.t.tolist() == ["18.00.00", "09.30.00"]
    assert table["at"].dt.hour.tolist() == [0, 0]
