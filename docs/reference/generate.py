"""Writes the reference pages from the docstrings and the commands' help: make reference"""

import inspect
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli import main

HERE = Path(__file__).parent
SECTIONS = {
    "The study": ["Study"],
    "Describing a problem": ["Space", "Range", "Choice", "Tolerance"],
    "Running a check": ["Solver", "Checker", "Queue", "per_row"],
    "Results": ["Found", "Best", "Repaired", "Calibrated", "Review"],
    "Generators": ["Model", "load", "Certificate", "Report", "Settings", "Editing", "Robustness"],
    "For research": [
        *("measure_robustness", "matching_loss", "rollout"),
        *("DistanceObjective", "ExplorationObjective", "CriticObjective", "Critic", "sets"),
    ],
    "Errors": ["InboundsError", "CheckerError", "SamplingError", "StillQueued", "InboundsWarning"],
}
WITH_MEMBERS = "Study", "Found", "Model", "Certificate", "Robustness"
SETS = "Box", "Ball", "HalfSpaces", "Affine", "Union"
SHARED_BY = 4  # commands, from which a flag is listed once for them all


def _signature(thing: Any) -> str:
    """With defaults, but without types."""
    found = inspect.signature(thing)
    parameters = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def _markdown(docstring: str) -> str:
    """Each indented `name: text` of a Google-style section becomes an item of a list."""
    paragraphs = []
    for paragraph in docstring.replace("`**asking`", "`asking`").split("\n\n"):
        heading, *items = re.split(r"\n    (?=\w+: )", paragraph)
        lines = [re.sub(r"^(\w+):", r"- `\1`:", " ".join(item.split())) for item in items]
        if heading not in ("Args:", "Attributes:", "Columns:"):
            paragraphs.append(" ".join(heading.split()))
        if lines:
            paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _entry(name: str, thing: Any, shows_arguments: bool) -> str:
    """Of a name for research, only the first paragraph is given."""
    title, text = (
        f"`{name}{_signature(thing) if shows_arguments else ''}`",
        inspect.getdoc(thing) or "",
    )
    if name in SECTIONS["For research"]:
        text = text.partition("\n\n")[0]
    return f"**{title}** {_markdown(text)}"


def _entries(name: str) -> list[str]:
    thing = getattr(inbounds, name)
    if name == "sets":
        known = (_entry(f"sets.{each}", getattr(thing, each), True) for each in SETS)
        return [_entry(name, thing, False), *known]
    is_returned = name in [*SECTIONS["Results"], "Model", "Certificate", "Report", "Robustness"]
    entries = [_entry(name, thing, not is_returned and name not in SECTIONS["Errors"])]
    for member, value in vars(thing).items() if name in WITH_MEMBERS else ():
        if not member.startswith("_") and hasattr(value, "__get__") and value.__doc__:
            own = getattr(thing, member)
            entries.append(_entry(f"{name}.{member}", own, callable(own)))
    return entries


def python_reference() -> str:
    parts = []
    for heading, names in SECTIONS.items():
        parts += [f"## {heading}", *(entry for name in names for entry in _entries(name))]
    return "\n\n".join(parts)


def _flag(option: click.Option) -> str:
    names = "/".join([*option.opts, *option.secondary_opts])
    if isinstance(option.type, click.Choice):
        names += f" {'|'.join(map(str, option.type.choices))}"
    elif option.metavar:
        names += f" {option.metavar}"
    default = f" [default: {option.default}]" if option.show_default else ""
    return f"- `{names}`: {' '.join((option.help or '').split())}{default}"


def command_reference() -> str:
    users = defaultdict[str, list[str]](list)
    for name, command in main.commands.items():
        for option in command.params:
            if isinstance(option, click.Option):
                users[_flag(option)].append(name)
    parts = ["## Each command"]
    for name, command in main.commands.items():
        arguments = command.collect_usage_pieces(click.Context(command))[1:]
        summary = " ".join((command.help or "").partition("\n\n")[0].split())
        own = [flag for flag, names in users.items() if name in names and len(names) < SHARED_BY]
        parts += [f"**`{' '.join(['inbounds', name, *arguments])}`** {summary}", "\n".join(own)]
    shared = defaultdict[str, list[str]](list)
    for flag, names in users.items():
        if len(names) >= SHARED_BY:
            shared[", ".join(names)].append(flag)
    parts.append("## Shared flags")
    for names, flags in shared.items():
        parts += [f"For {names}:", "\n".join(flags)]
    return "\n\n".join(filter(None, parts))


PAGES = {HERE / "python.md": python_reference, HERE / "commands.md": command_reference}


def page(path: Path) -> str:
    """What stands above the marker is written by hand."""
    head, marker, _ = path.read_text(encoding="utf-8").partition("<!-- generated -->")
    return f"{head}{marker}\n\n{PAGES[path]()}\n"


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(page(each), encoding="utf-8")
