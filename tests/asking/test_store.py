"""A run folder's results belong to the simulator and the columns."""

import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds.trials.file import LedgerFile
from tests.helpers import TINY_FLAGS, Counted, bars_table, cli, tiny_find, tiny_fit

STRENGTH = {"steel": 1.0, "brass": 0.8, "zinc": 0.7, "alnico": 0.9}


def strength(rows):
    return {"strength": rows.width * rows.depth * rows.alloy.map(STRENGTH)}


def test_a_changed_module_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bars_table().to_csv("d.csv", index=False)
    (tmp_path / "metal_table.py").write_text("FACTOR = 1.0")
    (tmp_path / "sim.py").write_text(
        "import metal_table\ndef f(rows): return {'s': rows.width * metal_table.FACTOR}"
    )
    command = [
        "find",
        "d.csv",
        "-n",
        3,
        "--simulate",
        "sim.py:f",
        "--workers",
        0,
        "--rule",
        "s > 3",
    ]
    cli(*command, "--run-dir", "run", *TINY_FLAGS)
    (tmp_path / "metal_table.py").write_text("FACTOR = 0.15")
    said = cli(*command, "--run-dir", "run", *TINY_FLAGS, code=1).stderr
    assert "metal_table.py has changed" in said


@pytest.mark.parametrize("form", ["simulate", "valid"])
@pytest.mark.parametrize("weakened", ["alloy == 'zinc'", "alloy == 'brass'", "width > 10"])
def test_rechecked_rows_cover_the_categories_and_the_range(tmp_path, form, weakened):
    def simulate(rows):
        weak = rows.eval((tmp_path / "weak").read_text())
        return {"strength": strength(rows)["strength"].mask(weak, 0.0)}

    check = {"simulate": simulate, "rules": "strength >= 15"}
    if form == "valid":
        check = {"valid": lambda rows: simulate(rows)["strength"] >= 15}
    fit = partial(tiny_fit, bars_table(), method="fm", run_dir=tmp_path / "run", **check)
    (tmp_path / "weak").write_text("width < 0")
    fit(max_queries=1_000)
    (tmp_path / "weak").write_text(weakened)
    with pytest.raises(inbounds.InboundsError, match="gives another answer"):
        fit(max_queries=1_000)


def test_other_examples_keep_the_results(tmp_path):
    simulator, bars = Counted(strength), bars_table()
    find = partial(tiny_find, n=12, simulate=simulator, rules="strength >= 30", run_dir=tmp_path)
    first = find(bars)
    renumbered = pd.concat([bars[1:], bars[:9].assign(alloy="alnico")])[["alloy", "depth", "width"]]
    for examples in (bars[1:], renumbered):
        paid, again = simulator.rows, find(examples)
        assert again.rows[list(bars)].equals(first.rows)
        assert again.outputs.equals(first.outputs)
        assert simulator.rows - paid == 8  # the rechecked rows
    assert len(list(tmp_path.glob("plain*"))) == 3

    fewer = find(bars[bars.alloy != "brass"])
    assert "brass" not in set(fewer.rows.alloy)
    assert np.allclose(strength(fewer.rows)["strength"], fewer.outputs.strength)
    assert find(bars).rows.equals(first.rows)
    whole = find(bars.assign(width=bars.width.round().astype(int)))
    assert np.allclose(strength(whole.rows)["strength"], whole.outputs.strength)
    with pytest.raises(inbounds.InboundsError, match=r"the column 'alloy' is (new|gone)"):
        find(bars.drop(columns="alloy"))


def test_a_new_output_leaves_old_rows_unknown(tmp_path):
    find = partial(tiny_find, bars_table(), 8, run_dir=tmp_path)
    find(simulate=strength, rules="strength >= 30")
    priced = inbounds.Checker(lambda x: strength(x) | {"price": x.width}, same_as_before=True)
    found = find(simulate=priced, rules=["strength >= 30", "price <= 8"])
    assert (found.rows.width <= 8).sum() == found.outputs.price.count() == 8
    assert "the solver converges" not in found.obstacles


def test_a_backup_does_not_unlock_the_folder(tmp_path):
    (tmp_path / "run").mkdir()
    held = LedgerFile(tmp_path / "run" / "ledger.sqlite")
    shutil.copytree(tmp_path / "run", tmp_path / "backup")
    code = (
        "import sys, pathlib; from inbounds.trials.file import LedgerFile\n"
        "LedgerFile(pathlib.Path(sys.argv[1]))"
    )
    second = subprocess.run([sys.executable, "-c", code, held.path], capture_output=True, text=True)
    held.close()
    assert "in use by another run" in second.stderr
    LedgerFile(tmp_path / "backup" / "ledger.sqlite").close()
