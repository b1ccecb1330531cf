"""Every command and snippet of the manual is run here, and every link and generated page checked."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import inbounds
from inbounds.cli import main
from inbounds.search.settings import LOCAL, RELIABILITY
from tests import slurm
from tests.helpers import ROOT, cli

DOCS = ROOT / "docs"
README, TUTORIAL, CLUSTER = ROOT / "README.md", DOCS / "tutorial.md", DOCS / "jobs" / "cluster.md"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
EXAMPLES = [file.read_text() for file in (ROOT / "examples").rglob("*.toml")]


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {programs}")


def edited(study_file, snippet):
    """As a reader would: a key or a table of the snippet takes the place of its namesake."""

    def parts(text):
        top, *tables = re.split(r"^(?=\[)", text, flags=re.M)
        keys = re.findall(r"^(\w+)( = .*\n)", top, re.M)
        named = [(re.match(r"\[+([\w.]+)", table)[1], f"{table}\n") for table in tables]
        return [(key, key + rest) for key, rest in keys], named

    kept = [
        [part for part in old if part[0] not in dict(new)] + new
        for old, new in zip(parts(study_file), parts(snippet), strict=True)
    ]
    return "".join(text for group in kept for _, text in group)


class Reader:
    """Does what one page says, block by block. `printed` has what each command printed."""

    def __init__(self, monkeypatch):
        self.chdir, self.names, self.printed = monkeypatch.chdir, {}, []

    def follow(self, page):
        for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.S):
            getattr(self, language)(code)
        return self.printed

    def text(self, code):
        """Printed output, or pseudocode."""

    def python(self, code):
        exec(code, self.names)

    def toml(self, code):
        """An edit of the file that its first line names, or else a part of an example."""
        if named := re.match(r"# (\w+\.toml)", code):
            Path(named[1]).write_text(edited(Path(named[1]).read_text(), code))
        else:
            assert any(code in example for example in EXAMPLES), code

    def sh(self, code):
        """Only for `make`, whose targets are these tests, or take hours."""
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "make"
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)

    def console(self, code):
        for line in code.replace("\\\n", "").splitlines():
            prompt, program, *arguments = shlex.split(line, comments=True)
            assert prompt == "$"
            if program == "cd":
                self.chdir(*arguments)
            elif program == "inbounds":
                self.printed.append(cli(*self._with_own_number(arguments)).stdout)
            else:
                subprocess.run(line[2:], shell=True, check=True)

    def _with_own_number(self, arguments):
        """The tutorial says to report on the design that the last search named."""
        if arguments[:2] != ["report", "study.toml"]:
            return arguments
        number = re.search(r"The best is design (\d+)", self.printed[-1])[1]
        return [*arguments[:2], number, *arguments[3:]]


@pytest.fixture
def reader(monkeypatch, tmp_path):
    """In a stand-in for the checkout, with the environment activated."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("run"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    return Reader(monkeypatch)


@needs("ngspice")
def test_the_readme_finds_the_smallest_inductor(reader):
    reader.follow(README)
    assert len(Path("study.toml").read_text().splitlines()) == 10
    assert pd.read_csv("best.csv").l[0] == pytest.approx(7.051e-7, rel=0.005)


@needs("ccx")
def test_the_tutorial_ends_with_a_design_that_passes(reader):
    """With nothing cut short, since shorter estimates take another path."""
    printed = reader.follow(TUTORIAL)
    shown = re.search(r"```text\n(.*?)```", TUTORIAL.read_text(), re.S)[1]
    assert shown in printed[0]
    volumes = [pd.read_csv(f"{name}.csv").volume[0] for name in ("stiff", "both", "signed")]
    assert volumes == pytest.approx([2.15e6, 2.42e6, 2.46e6], rel=0.03)
    assert "passes at its nominal values" in printed[-1]


@needs("ccx")
@pytest.mark.skipif(not slurm.CAN_START, reason="needs Slurm and root")
def test_the_page_on_clusters_runs_on_slurm(reader):
    os.mkdir("inbounds-demo")
    reader.chdir("inbounds-demo")
    with slurm.running():
        printed = reader.follow(CLUSTER)
    assert "in 4 calls" in printed[0]
    assert "Waiting" in printed[1]


@needs("ngspice")
def test_the_demo_leaves_its_files_and_the_other_pages_run_on_them(reader, brief, monkeypatch):
    monkeypatch.setattr(RELIABILITY, "builds", 256)
    monkeypatch.setattr(RELIABILITY, "final_builds", 256)
    monkeypatch.setattr(RELIABILITY, "draws", 12)
    monkeypatch.setattr(LOCAL, "first_steps", 15)
    monkeypatch.setattr(LOCAL, "steps", 3)
    cli("demo")
    monkeypatch.chdir("inbounds-demo")
    monkeypatch.syspath_prepend(os.getcwd())
    assert {"beams.safetensors", "samples.csv", "before_after.png"} <= set(os.listdir())
    for page in PAGES:
        if page not in (README, TUTORIAL, CLUSTER):
            reader.names = {}
            reader.follow(page)
    assert len(reader.printed) >= 20
    Path("checks.py").write_text("# mine")
    assert "would overwrite" in cli("demo", "-o", ".", code=1).stderr


def test_the_reference_is_that_of_the_docstrings_and_names_everything_public():
    generator = runpy.run_path(str(DOCS / "reference" / "generate.py"))
    pages = {path: path.read_text() for path in generator["PAGES"]}
    assert {path: generator["page"](path) for path in pages} == pages, "Run `make reference`."
    options = (option for command in main.commands.values() for option in command.params)
    flags = [option.opts[-1] for option in options if option.opts[-1].startswith("-")]
    assert all(getattr(inbounds, name) for name in inbounds.__all__)
    names = [
        *(f"`{name}" for name in [*inbounds.__all__, *inbounds.Settings.__dataclass_fields__]),
        *flags,
    ]
    assert [name for name in names if name not in "".join(pages.values())] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_links_lead_somewhere_and_to_every_page():
    links = [
        ((page.parent / file if file else page).resolve(), anchor)
        for page in [*PAGES, ROOT / "CHANGELOG.md"]
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text())
    ]
    assert [link for link in links if not link[0].exists()] == []
    assert [
        (page, anchor) for page, anchor in links if anchor and anchor not in anchors(page)
    ] == []
    assert set(PAGES[1:]) <= {page for page, _ in links}
