import ast
import re
import runpy

from tests.helpers import ROOT, python

ORDER = [
    "errors", "wording", "domain", "sets", "settings", "files", "training", "trials", "running", "surrogates",
    "asking", "search", "reports", "generator", "calibrating", "reviewing", "checking", "relaxing", "study",
    "verbs", "watching", "serving", "robustness", "demo", "cli", "__main__",
]  # fmt: skip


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
