import importlib
import runpy
import sys

import pytest

import inbounds
from inbounds.running.calls.importing import NamedFunction
from inbounds.running.identity.fingerprint import fingerprint
from inbounds.running.identity.modules import Dependencies


def test_fingerprints_follow_code_and_constants_but_not_counters():
    def make(limit):
        calls, seen = 0, []

        def check(x):
            nonlocal calls
            calls += 1
            seen.append(x)
            return x < limit

        return check

    used = make(1.0)
    used(0)
    assert fingerprint(used) == fingerprint(make(1.0)) != fingerprint(make(2.0))
    assert fingerprint(inbounds.per_row(make(1.0))) != fingerprint(inbounds.per_row(make(2.0)))
    assert fingerprint(inbounds.sets.Ball(0, 1).contains) != fingerprint(
        inbounds.sets.Ball(0, 2).contains
    )


def test_fingerprints_follow_a_table_of_limits_but_not_a_cache():
    def make(limits, sizes):
        cache = {}

        def check(x):
            cache[x] = limits["x"] >= x and x in sizes
            return cache[x]

        return check

    used = make({"x": 1}, [0, 1])
    used(0)
    assert fingerprint(used) == fingerprint(make({"x": 1}, [0, 1]))
    assert fingerprint(used) != fingerprint(make({"x": 2}, [0, 1]))
    assert fingerprint(used) != fingerprint(make({"x": 1}, [0, 2]))


SOURCES = {
    "an integer field": """
class Sim:
    def __init__(self, limit): self.limit, self.calls = limit, 0
    def __call__(self, x):
        self.calls += 1
        return x < self.limit
check = Sim(VALUE)""",
    "a method's object": """
class Sim:
    def __init__(self, limit): self.limit = limit
    def check(self, x): return x < self.limit
check = Sim(VALUE.0).check""",
    "a rewritten call": """
class Sim:
    def __call__(self, x): return self.inner(x)
    def inner(self, x): return x < VALUE
check = Sim()""",
    "a global dataclass": """
import dataclasses
@dataclasses.dataclass(slots=True)
class Limits:
    high: int
LIMITS = Limits(VALUE)
def check(x): return x < LIMITS.high""",
    "a global set": """
SIZES, SEEN = {"a", VALUE}, set()
def check(x):
    SEEN.add(x)
    return x in SIZES""",
    "a keyword default": "def check(x, *, limit=VALUE): return x < limit",
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_fingerprint_sees_a_change_and_ignores_use(source, tmp_path):
    def made(value, name):
        (tmp_path / name).write_text(source.replace("VALUE", str(value)))
        return runpy.run_path(str(tmp_path / name))["check"]

    used = made(1, "a.py")
    used(0)
    assert fingerprint(used) == fingerprint(made(1, "b.py")) != fingerprint(made(2, "c.py"))


@pytest.mark.parametrize(
    "check",
    [
        f"{sys.executable} -u sim.py log.txt",
        f"{sys.executable} -m sim log.txt",
        NamedFunction("sim", "ok"),
    ],
)
def test_a_fingerprint_sees_the_script_but_not_its_log(check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = []
    for code, log in [("1", ""), ("1", "ran"), ("2", "ran")]:
        (tmp_path / "sim.py").write_text(code)
        (tmp_path / "log.txt").write_text(log)
        found.append(fingerprint(check))
    assert found[0] == found[1] != found[2]


IMPORTS = [
    "from alloys import STRENGTH",
    "def check(rows):\n    import alloys",
    "import middle",
    "from parts import inner",
    "import importlib\nalloys = importlib.import_module('alloys')",
    "import importlib\nalloys = importlib.import_module('all' + 'oys')",
    "import runpy\nalloys = runpy.run_path('alloys.py')",
    "import sys\nsys.path.append('lib')\nimport shelf",
]


@pytest.mark.parametrize("source", IMPORTS)
def test_the_users_modules_count_however_they_are_imported(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"sim.py": source, "middle.py": "import alloys", "lib/shelf.py": "import alloys"}
    files |= {"parts/__init__.py": "", "parts/inner.py": "from . import deep"}
    for name, text in (files | {"parts/deep.py": "import alloys"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    for check in (NamedFunction.parse("sim.py:check"), f"{sys.executable} sim.py"):
        found = []
        for text in ("STRENGTH = 1", "STRENGTH = 1  # zinc", "STRENGTH = 0.15"):
            (tmp_path / "alloys.py").write_text(text)
            found.append(Dependencies([check]).digests()["alloys.py"])
        assert found[0] == found[1] != found[2]


def test_a_value_in_a_module_counts_but_not_its_log(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "metals.py").write_text("STRENGTH, LOG = {'zinc': 1}, []")
    metals = importlib.import_module("metals")

    def check(rows):
        metals.LOG.append(rows)
        return metals.STRENGTH["zinc"]

    before = Dependencies([check]).digests()
    check(0)
    assert Dependencies([check]).digests() == before
    metals.STRENGTH["zinc"] = 0.15
    assert Dependencies([check]).digests()["metals.STRENGTH"] != before["metals.STRENGTH"]


@pytest.mark.parametrize("command", ["awk -f check.awk", "lua check.lua", "tclsh check.tcl"])
def test_the_script_of_any_interpreter_counts_but_not_what_it_writes(
    command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    found = []
    for code in ("{ print 1 }", "{ print 1 }", "{ print 0 }"):
        (tmp_path / "written.tcl").write_text(str(found))
        (tmp_path / command.split()[-1]).write_text(code)
        found.append(Dependencies([f"{command} written.tcl"]).digests())
    assert found[0] == found[1] != found[2]
