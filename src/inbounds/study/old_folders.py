"""Run folders of earlier releases, turned into today's form as they are opened."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from inbounds.checking.identity import version_1
from inbounds.checking.ledger.entries import Source
from inbounds.checking.ledger.ledger import Ledger
from inbounds.errors import InboundsError
from inbounds.files.storage import PathLike
from inbounds.study.manifest import Manifest, Recipe, damaged, read_manifest
from inbounds.training.folder import RUN_VERSION, RunFolder

RECIPES = {  # by the version that a folder began in
    1: Recipe(types_by_values=False, encoding="auto-1", categorical_network=False),
    2: Recipe(encoding="auto-2"),
    3: Recipe(),
}


def _recipe(saved: dict[str, Any]) -> Recipe:
    if saved["version"] == RUN_VERSION:
        return Recipe(**saved["recipe"])
    return RECIPES[saved.get("first_version", saved["version"])]


def recipe_of(folder: PathLike | None) -> Recipe:
    """That of the run folder, or today's if it is new."""
    if folder is None or not (saved := read_manifest(Path(folder))):
        return Recipe()
    try:
        return _recipe(saved)
    except (KeyError, TypeError) as error:
        raise damaged(Path(folder)) from error


def as_manifest(saved: dict[str, Any], today: Manifest, checks: tuple[Any, ...]) -> Manifest:
    """What an older manifest did not record is taken to be as it is `today`, with these `checks`."""
    if saved["version"] == RUN_VERSION:
        return Manifest.from_json(saved)
    identity = saved["identity"]
    checker, *rules = identity["checker"]
    answers, rules = ("outputs", []) if rules == ["outputs"] else ("verdicts", rules)
    old = Manifest(
        checker, {}, answers, identity["settings"], identity["data"], rules, _recipe(saved)
    )
    if saved["version"] > 1:
        return old
    if checker == version_1.fingerprint(*checks):
        old = replace(old, checker=today.checker)
    # It noted only whether there was an edit or a base; a pretrained network counted as none.
    has_base = bool(today.settings["base"]) and not today.settings.get("pretrained")
    if old.settings == today.settings | {"edit": bool(today.settings["edit"]), "base": has_base}:
        old = replace(old, settings=today.settings)
    return old


def upgrade_checkpoints(
    saved: dict[str, Any], today: Manifest, folder: RunFolder, ledger: Ledger, examples: int
) -> None:
    """Version 1 kept no record of its certificate, and its limit on edits only in a checkpoint."""
    if saved["version"] > 1 or not (checkpoint := folder.load("constraint")):
        return
    header, edit = checkpoint[0], today.settings["edit"]
    if edit and edit["max_change"] not in (None, header["max_change"]):
        raise InboundsError(
            f"The run folder {folder.path} was made with other settings: "
            f"max_change={header['max_change']}. Repeat those, or use another folder."
        )
    state = header["progress"]
    if state["stopped"]:
        folder.save("attempts", [{"tag": [state["done"], *header["goal"], ""]}], {})
    if state["stopped"] and edit:
        certified = slice(-(examples // 10), None)
        rows, verdicts = ledger.entries()
        ledger.record(rows[certified], verdicts[certified], Source.WITHHELD)
