"""Questions in any order, while rules, ranges, steps, aims and seeds change and runs are interrupted."""

import contextlib
import tempfile
import warnings
from collections import Counter

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import inbounds
from inbounds.running.identity.recheck import MOST_ROWS
from tests.helpers import TINY

COLUMNS = [(1, 10), (4, 7), inbounds.Range(1.0, 10.0, step=1.5), [2.0, 4.0, 8.0]]
RULES = [["stress <= 5"], ["stress <= 3", "mass <= 50"], ["stress <= 8", "w <= h"]]
CALLS = st.integers(1, 14)


def outputs(rows):
    return pd.DataFrame({"stress": 600 / (rows.w * rows.h**2), "mass": rows.w * rows.h})


def holds(column, cells):
    if isinstance(column, tuple):
        return cells.between(*column)
    return cells.isin(column if isinstance(column, list) else [1 + 1.5 * k for k in range(7)])


class Engineer(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.columns, self.rules, self.seed = {"w": (1, 10), "h": (1, 10)}, RULES[0], 0
        self.study, self.cap, self.fuse = None, None, None
        self.sent, self.answered, self.spent = [], set(), Counter()

    def teardown(self):
        self.folder.cleanup()

    def allowed(self, rows, original=None):
        inside = [
            holds(column, rows[name]) | (rows[name] == (original or {}).get(name))
            for name, column in self.columns.items()
        ]
        return (inside[0] & inside[1] & ((rows.w <= rows.h) | ("w <= h" not in self.rules))).all()

    def simulate(self, rows):
        self.sent += map(tuple, rows.to_numpy())
        if self.fuse is not None and len(self.sent) >= self.fuse:
            self.fuse = None
            raise KeyboardInterrupt
        self.repeats += len(self.answered.intersection(map(tuple, rows.to_numpy())))
        self.answered.update(map(tuple, rows.to_numpy()))
        return outputs(rows)

    def ask(self, verb, calls, original=None, **question):
        if self.study is None:  # only a new study may test the check on stored rows
            self.study, self.repeats = self.new_study(), 0
        before, result = len(self.sent), None
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(KeyboardInterrupt):
            result = getattr(self.study, verb)(calls=calls, **question)
        made = pd.DataFrame(self.sent[before:], columns=["w", "h"])
        assert self.allowed(made, original)
        assert self.repeats <= min(self.inherited, MOST_ROWS)

        key = repr((verb, question, self.columns, self.rules, self.seed))
        assert len(made) <= max(0, calls - self.spent[key])
        assert self.cap is None or len(self.sent) <= max(self.cap, before)
        self.spent[key] += len(made)
        if result is not None and verb != "fit":
            rows = result.rows
            assert self.allowed(rows, original)
            assert set(map(tuple, rows.to_numpy())) <= self.answered
            assert rows.join(outputs(rows)).eval(" and ".join(self.rules)).all()
            assert result.queries == len(self.sent)

    def new_study(self):
        self.inherited = len(self.answered)
        return inbounds.Study(
            inbounds.Space(self.columns),
            simulate=inbounds.Checker(self.simulate, same_as_before=True),
            rules=self.rules,
            run_dir=self.folder.name,
            max_queries=self.cap,
            seed=self.seed,
            settings=TINY,
            progress=False,
        )

    @rule(name=st.sampled_from("wh"), column=st.sampled_from(COLUMNS))
    def change_a_column(self, name, column):
        self.columns, self.study = self.columns | {name: column}, None

    @rule(rules=st.sampled_from(RULES), seed=st.integers(0, 1), room=st.none() | CALLS)
    def change_the_rest(self, rules, seed, room):
        self.rules, self.seed, self.study = rules, seed, None
        self.cap = room and len(self.sent) + room

    @rule(after=CALLS)
    def press_control_c_soon(self, after):
        self.fuse = len(self.sent) + after

    @rule(n=st.sampled_from([3, 20]), calls=CALLS)
    def find(self, n, calls):
        self.ask("find", calls, n=n)

    @rule(aim=st.sampled_from(["mass", "w + h", ["mass", "stress"]]), calls=CALLS)
    def optimize(self, aim, calls):
        self.ask("optimize", calls, minimize=aim)

    @rule(w=st.sampled_from([2.0, 9.0]), h=st.sampled_from([2.5, 9.0]), calls=CALLS)
    def repair(self, w, h, calls):
        self.ask("repair", calls, {"w": w, "h": h}, designs={"w": w, "h": h})

    @rule(calls=CALLS)
    def fit(self, calls):
        self.ask("fit", calls, method="fm")

    @invariant()
    def every_call_is_listed(self):
        if self.sent:
            listed = inbounds.Study.open(self.folder.name).trials
            assert Counter(map(tuple, listed[["w", "h"]].to_numpy())) == Counter(self.sent)


def test_no_order_of_questions_breaks_a_promise(brief):
    run_state_machine_as_test(Engineer, settings=settings(max_examples=12, stateful_step_count=14))
