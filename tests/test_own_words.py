"""A user's columns may have any name that we use ourselves."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from inbounds import Space, Study
from tests.helpers import cli

WORDS = re.findall(
    r"\w+",
    """design distance column before after place limit today rule passes allowed state question build
    failure estimate low high builds passed bound margin tightest_limit confidence runs index valid
    design_id pass_chance reliability_estimate governing_load""",
)


@pytest.mark.parametrize("role", ["columns", "outputs"])
def test_every_verb_and_page_keeps_the_users_values(brief, role):
    """Each word has a range of its own, so that no other quantity could be taken for it."""
    lows = {word: 1_000.0 * (i + 1) for i, word in enumerate(WORDS)}
    columns = {"x": (1.0, 10.0)}
    if role == "columns":
        columns |= {word: (low, low + 1) for word, low in lows.items()}

    def simulate(rows):
        named = {word: low + rows.x / 20 for word, low in lows.items()}
        return {"y": rows.x * rows.load} | (named if role == "outputs" else {})

    def assert_kept(table):
        assert len(table)
        assert not table.columns.has_duplicates
        for word in set(WORDS) & set(table):
            assert table[word].between(lows[word], lows[word] + 1).all(), word

    varying = {"cases": {"load": [1, 2]}, "tolerances": {"x": 0.1}}
    study = Study(
        Space(columns), simulate=simulate, rules="y >= 4", run_dir="run", progress=False, **varying
    )
    design = pd.DataFrame(
        {name: [np.mean(ends) - 3.5 * (name == "x")] for name, ends in columns.items()}
    )
    with warnings.catch_warnings(action="ignore"):
        results = [
            study.find(6),
            study.optimize(minimize="x", calls=6),
            study.repair(design, calls=6),
        ]
        for table in (study.trials, study.check(design), *(each.table() for each in results)):
            assert_kept(table)
        relaxed = study.relax(calls=2)
        assert not relaxed.columns.has_duplicates
        assert relaxed.iloc[0, :2].tolist() == [4, 4]
        assert not study.predict(design).columns.has_duplicates
        assert study.reliability(design, verify=2).passed[0] == 0
    for result in results:
        view = json.loads(re.search(r'id="view"[^>]*>(.*?)</script>', result.to_html(), re.S)[1])
        assert_kept(pd.DataFrame(view["designs"]))
        assert not set(view["figures"]) & set(WORDS)
        result.save("table.csv")
        assert_kept(pd.read_csv("table.csv"))
    for words in (["status", "run"], ["trials", "run"], ["page", "run", "-o", "page.html"]):
        cli(*words)
