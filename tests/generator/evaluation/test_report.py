import json
import os
import shutil
import subprocess

import pytest

import inbounds
from tests.helpers import Counted, disc, disc_distance, in_disc, orders_table, tiny_fit


def test_a_report_gives_every_figure_and_counts_its_calls(auto_disc):
    checker = Counted(in_disc)
    report = auto_disc[0].evaluate(disc(600, seed=1), checker, n=1_500)
    assert report.evaluation_queries == checker.rows > 1_500
    assert report.violations.rate < report.comparison.plain.rate / 4
    assert report.comparison.break_even > report.comparison.break_even_unchecked > 0
    assert report.auc < 0.65
    assert 0.8 < report.memorisation < 1.2
    assert 0.02 < report.edge_mass < 0.12
    assert (
        json.loads(json.dumps(report.to_dict()))["violations"]["upper"] == report.violations.upper
    )


def test_a_report_is_harsh_on_the_wrong_distribution(plain_disc):
    held_out = disc(1_500, seed=1)
    report = plain_disc.evaluate(held_out[held_out[:, 0] > 0.5], distance=disc_distance, n=500)
    assert "differ clearly" in str(report)
    assert "never pays" in str(report)
    assert report.lost_weight
    assert report.edge_mass is not None


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_page_renders_in_a_browser_and_keeps_text_as_text(tmp_path):
    name = "<img src=x onerror=document.title='run'> $\\bad$"
    table = orders_table(200).rename(columns={"count": name})
    report = tiny_fit(table, rules=f'"{name}" >= 0').evaluate(table, n=100)
    report.save(tmp_path / "report.html")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        "chromium",
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = subprocess.run(
        [*command, "--dump-dom", (tmp_path / "report.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>inbounds: How far" in page
    assert "&lt;img src=x" in page
    assert page.count("<img") == page.count('<img src="data:image/png') == 3
    assert page.index("Violation rate") < page.index("Failures by rule") < page.index("Each column")
    assert report._repr_html_().count("<") == 2  # one frame, with the page escaped inside it


def test_evaluation_names_a_missing_column(orders):
    with pytest.raises(inbounds.InboundsError, match="lacks the column 'high'"):
        orders.evaluate(orders_table(50).drop(columns="high"))
