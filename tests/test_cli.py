import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from inbounds.files.reading import read_data
from tests.helpers import DATA, ROOT, TINY_FLAGS, cli, needs_data, orders_table, python


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    orders_table(200).to_csv("orders.csv", index=False)
    (tmp_path / "checks.py").write_text(
        "def ok(rows):\n    print('noise')\n    return rows.low <= rows.high\n"
        "def rare(rows): return rows.high - rows.low > 14\n"
        "def fragile(row): return 1 / (row['count'] - 9) != 0\n"
    )


def test_help_does_not_import_torch():
    code = (
        "import sys; from inbounds.cli import main; main(['fit', '--help'], "
        "standalone_mode=False); print('torch' in sys.modules)"
    )
    assert python("-c", code).endswith("False\n")


def test_fit_sample_and_evaluate(tmp_path):
    fitted = cli(
        "fit",
        "orders.csv",
        "--valid",
        "checks.py:ok",
        "--max-queries",
        300,
        "--condition",
        "kind",
        "--drop",
        "site",
        "-o",
        "m",
        "--json",
        *TINY_FLAGS,
    )
    assert json.loads(fitted.stdout)["queries"] <= 300
    assert "zip    category" in fitted.stderr
    printed = cli(
        "sample",
        "m",
        "-n",
        30,
        "--seed",
        0,
        "--given",
        "kind=B",
        "--valid",
        "checks.py:ok",
        "--workers",
        0,
    ).stdout
    rows = pd.read_csv(io.StringIO(printed))
    assert ((rows.low <= rows.high) & (rows.kind == "B")).sum() == 30
    report = cli(
        "evaluate",
        "m",
        "orders.csv",
        "--valid",
        "checks.py:ok",
        "-n",
        50,
        "-o",
        "report.html",
        "--json",
    )
    assert json.loads(report.stdout)["violations"]["count"] == 50
    assert "Violation rate" in (tmp_path / "report.html").read_text()
    assert (
        "m.partial.csv"
        in cli(
            "sample",
            "m",
            "-n",
            200,
            "--valid",
            "checks.py:rare",
            "--workers",
            0,
            "--max-queries",
            1_000,
            code=1,
        ).stderr
    )
    assert len(pd.read_csv("m.partial.csv").query("high - low > 14")) > 0


def test_checker_calls_can_go_to_a_dask_scheduler(orders):
    orders.save("m")
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        cli(
            "sample",
            "m",
            "-n",
            9,
            "--valid",
            "checks.py:ok",
            "--scheduler",
            cluster.scheduler_address,
            "-o",
            "new.csv",
        )
        assert cluster.scheduler.n_tasks > 0
    assert len(pd.read_csv("new.csv")) == 9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit none.csv -o m", "no file none.csv"),
        ("fit orders.csv -o orders.csv", "overwritten"),
        ("fit orders.csv -o checks.py --valid checks.py:ok", "overwritten"),
        ("fit orders.csv -o checks.py --valid checks:ok", "overwritten"),
        ("fit orders.csv -o checks.py --valid-cmd checks.py", "overwritten"),
        ("fit orders.csv -o m --base m", "overwritten"),
        ("fit orders.csv -o run/plain.safetensors --run-dir run", "overwritten"),
        ("fit orders.csv -o orders.csv/m", "not a folder"),
        ("fit orders.csv -o m --valid checks.py", "file.py:function"),
        ("fit orders.csv -o m --valid checks.py:okk", "Did you mean 'ok'"),
        ("fit orders.csv -o m --rule lwo<=high", "Did you mean 'low'"),
        ("fit orders.csv -o m --type low=float", "no type"),
        ("fit orders.csv -o m --setting t0=soon", "t0"),
        ("fit orders.csv -o m --valid checks.py:fragile --per-row", "m.valid.csv"),
        ("sample orders.csv", "not an inbounds model"),
    ],
)
def test_a_mistake_is_one_message(arguments, cause):
    result = cli(*arguments.split(), code=1)
    assert cause in result.stderr
    assert not result.stdout


def test_rows_kept_after_an_error_replace_no_file(orders, tmp_path):
    orders.save("m")
    mine = {
        name: (tmp_path / "orders.csv").read_bytes() for name in ("m.valid.csv", "m.partial.csv")
    }
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    fragile = ["--valid", "checks.py:fragile", "--per-row", "--workers", 0]
    assert "m.valid-2.csv" in cli("fit", "m.valid.csv", "-o", "m.st", *fragile, code=1).stderr
    assert "m.partial-2.csv" in cli("sample", "m", "--seed", 0, *fragile, code=1).stderr
    counts = orders.sample(1_000, 0)["count"]
    assert (
        pd.read_csv("m.partial-2.csv")["count"].tolist()
        == counts[: (counts == 9).argmax()].tolist()
    )
    assert {name: (tmp_path / name).read_bytes() for name in mine} == mine


def test_a_missing_extra_names_its_install_command(orders, monkeypatch):
    orders.save("m")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert 'pip install ".[excel]"' in cli("sample", "m", "-o", "new.xlsx", code=1).stderr


def edge_cases():
    rng, n = np.random.default_rng(0), 400
    a, big, low = rng.uniform(0, 1, n).round(2), rng.integers(2e6, 9e6, n), rng.integers(0, 50, n)
    shares = rng.multinomial(1_000, [0.5, 0.3, 0.2], n) / 10
    return {
        "a < b": {"a": a, "b": (a + rng.integers(1, 20, n) / 100).round(2)},
        "x >= 88": {"x": np.maximum(88, rng.integers(70, 100, n)), "y": a},
        "high % 5 == 0 and low <= high": {
            "low": low,
            "high": (low // 5 + rng.integers(1, 4, n)) * 5,
        },
        "k == 0.1 and a >= 0": {"k": np.full(n, 0.1), "a": a},
        "10 <= q - p <= 90": {"p": big, "q": big + rng.integers(10, 91, n)},
        "abs(r + s + t - 100) < 1e-9": dict(zip("rst", shares.T, strict=True)),
    }


@pytest.mark.parametrize(("rule", "columns"), edge_cases().items())
def test_what_was_checked_is_what_is_written(rule, columns, tmp_path):
    pd.DataFrame(columns).to_csv("table.csv", index=False)
    (tmp_path / "rule.py").write_text(f"def ok(rows): return rows.eval({rule!r})")
    cli("fit", "table.csv", "-o", "m", *TINY_FLAGS)
    for name, reader in {
        "new.csv": pd.read_csv,
        "new.xlsx": pd.read_excel,
        "new.parquet": pd.read_parquet,
    }.items():
        cli(
            "sample",
            "m",
            "-n",
            200,
            "--seed",
            0,
            "--valid",
            "rule.py:ok",
            "--workers",
            0,
            "--max-queries",
            600,
            "-o",
            name,
        )
        assert (
            reader(name).eval(rule).sum() == read_data(tmp_path / name)[0].eval(rule).sum() == 200
        )


@needs_data
@pytest.mark.parametrize("name", ["all_structural_data.csv", "validity.csv"])
def test_both_framed_files_work_as_they_are(name):
    from examples.frames import is_buildable

    cli(
        "fit",
        DATA / "framed" / name,
        "--rules",
        ROOT / "examples" / "geometry.rules",
        "-o",
        "m",
        *TINY_FLAGS,
    )
    cli("sample", "m", "-n", 200, "-o", "new.csv")
    assert is_buildable(pd.read_csv("new.csv")).sum() == 200
