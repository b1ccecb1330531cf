"""Setting up `report`: which design is meant, and where its results come from."""

import datetime
import shlex
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from inbounds import __version__
from inbounds.asking.job import read_only_job
from inbounds.asking.problem import Problem
from inbounds.asking.store import Store
from inbounds.errors import InboundsError
from inbounds.reports.review import Review, Reviewer
from inbounds.trials.entries import CALLED
from inbounds.trials.verifications import drawn_builds

NOT_COMPARED = (
    " That is the run folder's record: the check as it is today was not compared with it."
)


def design_named(given: Any, problem: Problem, store: Store) -> np.ndarray:
    """(1, columns), from a design's number, or from the design itself."""
    if isinstance(given, bool) or not isinstance(given, Integral):
        if len(designs := problem.read_designs(given)[0]) > 1:
            raise InboundsError(f"A report is on one design, not {len(designs):,}. Give rows[:1].")
        return designs
    with store.read(problem.without_check()) as trials:
        calls = trials.rows(*CALLED)
        if not len(calls := calls[trials.numbering()(calls) == given]):
            raise InboundsError(
                f"The study has no result of a design {given} with today's columns. trials lists the numbers."
            )
        if trials.is_build(calls[:1])[0] and trials.is_build(calls).all():
            raise InboundsError(f"{given} is the number of a build, which is no design.")
    return problem.variation.designs(calls[:1])


def _repetition(design: np.ndarray, builds: int, problem: Problem, study_file: Path | None) -> str:
    """In a new run folder, where no stored result can answer."""
    cells = problem.schema.designs.frame(design).astype(object).iloc[0].dropna()
    if not study_file:
        verify = f", verify={builds}" if builds else ""
        return f"study.report({cells.to_dict()!r}, check=True{verify}), for this Study with a new run_dir"
    stated = [word for name, cell in cells.items() for word in ("--design", f"{name}={cell}")]
    words = [
        "--check",
        *([f"--verify={builds}"] if builds else []),
        "--run-dir",
        "repeated",
        "-o",
        "repeated.html",
    ]
    return shlex.join(["inbounds", "report", study_file.name, *stated, *words])


def review(design: np.ndarray, problem: Problem, store: Store, study_file: Path | None) -> Review:
    stale_reason, manifest = "", store.manifest()
    try:
        store.refuse_other_checker(problem)
    except InboundsError as refusal:
        stale_reason = str(refusal)
    origin = dict(manifest.origin if manifest else {}) or {
        "Check": "The run folder does not name it"
    }
    origin |= {
        "Compared with today's check": "By its fingerprint and files"
        if problem.valid and manifest
        else "No",
        "Made": f"{datetime.date.today()}, by inbounds {__version__}",
    }
    with read_only_job(problem.without_check(), store) as job:
        if not stale_reason and job.trials.file.was_refused:
            stale_reason = "The last question found that the check gives other answers now."
        if count := len(drawn_builds(design[0], job.trials).get(job.seed, ())):
            count //= len(problem.variation.cases)
        origin["To repeat"] = _repetition(design, count, problem, study_file)
        caveat = "" if problem.has_check else NOT_COMPARED
        return Reviewer(design[0], job, stale_reason).review(origin, caveat)
