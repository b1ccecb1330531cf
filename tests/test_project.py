import ast
import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import inbounds
from inbounds.cli import main
from inbounds.search.settings import LOCAL, RELIABILITY
from tests.helpers import ROOT, cli, python

ORDER = [
    "errors", "wording", "domain", "sets", "settings", "files", "training", "trials", "running", "surrogates",
    "asking", "search", "reports", "generator", "calibrating", "reviewing", "checking", "relaxing", "study",
    "verbs", "watching", "serving", "robustness", "demo", "cli", "__main__",
]  # fmt: skip
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_a_part_imports_only_from_those_before_it():
    source = ROOT / "src" / "inbounds"
    for file in set(source.rglob("*.py")) - {source / "__init__.py", *source.glob("compat/*")}:
        own = file.relative_to(source).parts[0].removesuffix(".py")
        tree = ast.parse(file.read_text())
        tree.body = [node for node in tree.body if "if TYPE_CHECKING" not in ast.unparse(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("inbounds."):
                part = node.module.split(".")[1]
                assert part == "compat" or ORDER.index(part) <= ORDER.index(own), (
                    file,
                    node.module,
                )


SEARCH_ORDER = [
    "settings", "proposals", "obstacles", "front", "acquisition", "misfit", "models", "strategies",
    "assessor", "robust", "goals", "planner", "reruns", "preview", "schedules", "loop",
]  # fmt: skip


def test_so_does_a_part_of_the_search():
    search = ROOT / "src" / "inbounds" / "search"
    for file in set(search.rglob("*.py")) - {search / "__init__.py"}:
        own = SEARCH_ORDER.index(file.relative_to(search).parts[0].removesuffix(".py"))
        for part in re.findall(r"from inbounds\.search\.(\w+)", file.read_text()):
            assert SEARCH_ORDER.index(part) <= own, (file, part)


def test_a_search_on_a_space_imports_no_generator_and_no_slow_library():
    code = """if True:
        import sys, inbounds
        space = inbounds.Space({"x": (0.0, 1.0), "kind": ["a", "b"]})
        options = {"simulate": lambda rows: {"y": rows.x}, "rules": "y >= 0.9", "progress": False}
        print(inbounds.optimize(space, minimize="y", calls=8, **options), inbounds.find(space, 5, **options))
        print("Imported:", *sys.modules)
    """
    imported = python("-c", code).partition("Imported:")[2].split()
    assert "inbounds.surrogates.outputs.regression" in imported
    assert not {"inbounds.generator", "matplotlib", "sklearn", "scipy.stats"} & set(imported)


def test_the_reference_names_everything_public():
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "reference").iterdir())
    flags = [
        option.opts[-1]
        for command in main.commands.values()
        for option in command.params
        if option.opts[-1].startswith("-")
    ]
    assert all(getattr(inbounds, name) for name in inbounds.__all__)
    assert [
        name
        for name in [*inbounds.__all__, *inbounds.Settings.__dataclass_fields__, *flags]
        if name not in reference
    ] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_links_in_the_docs_lead_somewhere():
    links = [
        ((page.parent / file if file else page).resolve(), anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text())
    ]
    assert [link for link in links if not link[0].exists()] == []
    assert [
        (page, anchor) for page, anchor in links if anchor and anchor not in anchors(page)
    ] == []
    assert set(PAGES[1:]) <= {page for page, _ in links}


def test_the_demo_leaves_its_files_and_the_docs_run_on_them(brief, monkeypatch):
    monkeypatch.setattr(RELIABILITY, "builds", 256)
    monkeypatch.setattr(RELIABILITY, "final_builds", 256)
    monkeypatch.setattr(RELIABILITY, "draws", 12)
    monkeypatch.setattr(LOCAL, "first_steps", 15)
    monkeypatch.setattr(LOCAL, "steps", 3)
    cli("demo")
    monkeypatch.chdir("inbounds-demo")
    monkeypatch.syspath_prepend(os.getcwd())
    assert {
        "beams.csv",
        "checks.py",
        "beams.safetensors",
        "samples.csv",
        "before_after.png",
    } <= set(os.listdir())
    ran = 0
    for page in PAGES:
        names = {}
        for language, code in re.findall(r"```(python|console)\n(.*?)```", page.read_text(), re.S):
            ran += 1
            if language == "python":
                exec(code, names)
            for line in code.replace("\\\n", "").splitlines() if language == "console" else ():
                if line.startswith("$ inbounds "):
                    cli(*shlex.split(line, comments=True)[2:])
                elif line.startswith("$ "):
                    subprocess.run(line[2:], shell=True, check=True)
    assert ran >= 10
    Path("checks.py").write_text("# mine")
    assert "would overwrite" in cli("demo", "-o", ".", code=1).stderr


def test_the_flow_matching_example_cuts_violations():
    names = runpy.run_path(str(ROOT / "examples" / "constrain_flow_matching.py"))
    before, after = (
        1 - names["in_square"](names[name]).float().mean() for name in ("before", "after")
    )
    assert after < before / 2
    assert names["after"].std() > 1


def test_the_torchcfm_example_cuts_violations():
    report = runpy.run_path(str(ROOT / "examples" / "constrain_torchcfm.py"))["report"]
    assert report.violations.rate < report.comparison.plain.rate / 4
    assert report.auc < 0.65
