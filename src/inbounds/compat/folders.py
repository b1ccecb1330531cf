"""Run folders of earlier releases, turned into today's form as they are opened."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from inbounds.compat import fingerprint_1
from inbounds.domain.columns import Column
from inbounds.domain.encodings.marginals import QUANTILES, blended_anchors
from inbounds.domain.encodings.style import Style
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError
from inbounds.running.identity.fingerprint import fingerprint
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.entries import Source
from inbounds.trials.file import LedgerFile
from inbounds.trials.ledger import Ledger
from inbounds.trials.manifest import Manifest, damaged, read_manifest

# A checkpoint holds weights alone, and fits only the encoding of the version that its folder began in.
STYLES = {
    1: Style(
        partial(blended_anchors, most_levels=QUANTILES, unseen=0.005),
        whitens=lambda column: False,
        computes=False,
        types_by_values=False,
        categorical_network=False,
    ),
    2: Style(blended_anchors, whitens=lambda column: True),
}
_BEGAN_BY_RECIPE = {"auto-1": 1, "auto-2": 2, "auto": 4}


def _began(saved: dict[str, Any]) -> int:
    if "recipe" in saved:
        return _BEGAN_BY_RECIPE[saved["recipe"]["encoding"]]
    return int(saved.get("began") or saved.get("first_version") or saved["version"])


def as_manifest(saved: dict[str, Any]) -> Manifest:
    if "identity" not in saved:
        fields = {name: value for name, value in saved.items() if name not in ("version", "recipe")}
        return replace(Manifest(**fields), began=_began(saved))
    identity = saved["identity"]
    checker, *rules = identity["checker"]
    answers, rules = ("outputs", []) if rules == ["outputs"] else ("verdicts", rules)
    return Manifest(
        checker, {}, answers, identity["settings"], identity["data"], rules, _began(saved)
    )


def load_manifest(folder: Path | None) -> Manifest | None:
    """In today's form; None if the folder has none."""
    if folder is None or not (saved := read_manifest(folder)):
        return None
    try:
        return as_manifest(saved)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(folder) from error


def style_of(manifest: Manifest | None) -> Style:
    return STYLES.get(manifest.began, Style()) if manifest else Style()


def _is_version_1(manifest: Manifest) -> bool:
    return manifest.began == 1 and not manifest.modules and not manifest.latest


def recognised(old: Manifest, today: Manifest, checks: tuple[Any, ...]) -> Manifest:
    """What was recorded in another way is taken to be as it is `today`, if the two agree.

    `checks` are the checker and the distance, which once shared a fingerprint.
    """
    if (
        not old.latest
        and all(checks)
        and old.checker in (fingerprint(*checks), fingerprint_1.fingerprint(*checks))
    ):
        distance = {"distance": today.settings["distance"]}
        old = replace(old, checker=today.checker, settings=old.settings | distance)
    if not _is_version_1(old):
        return old
    if old.checker == fingerprint_1.fingerprint(*checks):
        old = replace(old, checker=today.checker)
    # It noted only whether there was an edit or a base; a pretrained network counted as none.
    has_base = bool(today.settings["base"]) and not today.settings.get("pretrained")
    if old.settings == today.settings | {"edit": bool(today.settings["edit"]), "base": has_base}:
        old = replace(old, settings=today.settings)
    return old


def upgrade_checkpoints(
    today: Manifest, checkpoints: Checkpoints, ledger: Ledger, examples: int
) -> None:
    """Version 1 kept no record of its certificate, and its limit on edits only in a checkpoint."""
    is_old = checkpoints.path and (read_manifest(checkpoints.path) or {}).get("version") == 1
    if not is_old or not (checkpoint := checkpoints.load("constraint")):
        return
    header, edit = checkpoint[0], today.settings["edit"]
    if edit and edit["max_change"] not in (None, header["max_change"]):
        raise InboundsError(
            f"The run folder {checkpoints.path} was made with other settings: "
            f"max_change={header['max_change']}. Repeat those, or use another folder."
        )
    state = header["progress"]
    if state["stopped"]:
        checkpoints.save("attempts", [{"tag": [state["done"], *header["goal"], ""]}], {})
    if state["stopped"] and edit:
        certified = slice(-(examples // 10), None)
        rows, verdicts = ledger.entries()
        ledger.record(rows[certified], verdicts[certified], Source.WITHHELD)


def schema_in(file: LedgerFile) -> Schema:
    """The columns of a folder that holds no description of its problem, from its ledger."""
    if not file.knows_its_columns:
        raise InboundsError(
            f"{file.path.parent} is from a release that did not note its columns. Ask it any "
            "question once, with the examples that it began with; it can then be opened."
        )
    saved, columns = json.loads(file.column("codebook", "description")[-1]), []
    for name, known in saved["columns"].items():
        dtype, _, form = known["types"][-1].partition(" ")
        kind = saved["layout"]["kinds"][name]
        is_plain = kind != "category" and "," not in dtype
        dtype = dtype if is_plain else "object" if kind == "category" else "datetime64[us]"
        columns.append(Column(name, kind, dtype, known["levels"], form=form if is_plain else ""))
    return Schema("frame", "", tuple(saved["layout"]["shape"]), tuple(columns))


def as_view(view: dict[str, Any]) -> dict[str, Any]:
    """Version 1 did not say which quantities are texts, or tell its designs apart."""
    texts = [
        name
        for name, cells in view["designs"].items()
        if any(isinstance(cell, str) and cell not in ("inf", "-inf") for cell in cells)
    ]
    keys = list(map(str, range(len(view["labels"]))))
    return {"texts": texts, "keys": keys, "figures": [], "rules": None} | view


def verb_of(view: Path) -> str:
    """The view of a repair was once saved as that of `find`."""
    verb = view.name.partition(".")[0].partition("-")[0]
    is_repair = view.name == "find.view.json" and b'"title": "The mended' in view.read_bytes()
    return "repair" if is_repair else verb
