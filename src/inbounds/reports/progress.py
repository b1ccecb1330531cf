"""How a study stands, as figures: a function of its trials. A question notes them as it goes."""

import contextlib
import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from inbounds.asking.job import Job
from inbounds.errors import InboundsError
from inbounds.files.storage import write_text
from inbounds.reports.scene import cells_of, with_results
from inbounds.search.front import unbeaten
from inbounds.search.obstacles import obstacles
from inbounds.trials.activity import NOTE, NOTE_VERSION
from inbounds.trials.history import State, history
from inbounds.trials.trials import Trials

SHARE, FIRST_SECONDS = 0.01, 0.2  # of a question's time may go on its notes; and so much at once


def ranked(designs: Trials) -> np.ndarray:
    """The verified designs: best first, or only the front, or in the order of their calls."""
    values = designs.passing()
    costs = designs.costs(values)
    values, costs = (each[~np.isnan(costs).any(1)] for each in (values, costs))
    if costs.shape[1] > 1:
        return values[unbeaten(costs)]
    return values[costs.sum(1).argsort(kind="stable")]


def figures_of(job: Job, designs: Trials) -> dict[str, Any]:
    """`designs` are the same trials by design. Each of the `best` has its columns, outputs and aims."""
    calls = job.trials
    trials, aims = history(calls), designs.specification.aims
    states, listed = Counter(trial.state for trial in trials), ranked(designs)
    best = with_results(leading := listed[: 1 if aims else 0], designs)
    for aim, costs in zip(aims, designs.costs(leading).T, strict=True):
        best[aim.text] = aim.sign * costs
    return {
        "calls": calls.calls,
        "cheap_calls": job.cheap.calls,
        "pending": states[State.PENDING],
        "in_flight": sum(t.state == State.PENDING and not t.is_handed_out for t in trials),
        "failed": states[State.CRASHED],
        "failures": calls.failure_counts(),
        "recovered": calls.recovered,
        "lost": states[State.LOST],
        "tried": len(designs.tried()[0]),
        "passing": len(designs.passing()),
        "aims": [aim.text for aim in aims],
        "front": len(listed) if len(aims) > 1 else None,
        "best": {str(name): cells_of(cells)[0] for name, cells in best.items()}
        if len(best)
        else None,
        "obstacles": obstacles(designs),
    }


class ProgressWriter:
    """Keeps the figures in the run folder, so that a reader need not judge the trials itself.

    `designs` gives the trials by design, as they were last judged. It is called from any thread.
    """

    def __init__(self, job: Job, designs: Callable[[], Trials | None]) -> None:
        self._job, self._designs, self._seconds = job, designs, 0.0
        self._began, self._answers_before = time.monotonic(), job.trials.revision

    def _pace(self) -> dict[str, float | None]:
        """The calls in the folder at which this question stops, and the seconds between its answers."""
        job, answers = self._job, self._job.trials.revision - self._answers_before
        seconds = (time.monotonic() - self._began) / answers if answers else None
        if seconds and not job.oracle.waits:  # cron sets the pace
            seconds = None
        return {"ceiling": min(job.budget.ceiling, sys.maxsize), "seconds_a_call": seconds}

    def _note(self) -> None:
        """Only `status` depends on the note, so it may fail."""
        job, began = self._job, time.monotonic()
        if job.problem.description.run_dir is None or not (folder := job.checkpoints.path):
            return
        with job.trials.lock, contextlib.suppress(InboundsError, OSError):
            if (designs := self._designs()) is not None:
                note = {
                    "version": NOTE_VERSION,
                    "counts": job.trials.file.counts(),
                    "pace": self._pace(),
                }
                write_text(folder / NOTE, json.dumps(note | {"figures": figures_of(job, designs)}))
        self._seconds += time.monotonic() - began

    def close(self) -> None:
        """No note is better than one whose designs were judged before the last calls."""
        designs, folder = self._designs(), self._job.checkpoints.path
        if designs is not None and designs.revision == self._job.trials.revision:
            self._note()
        elif folder:
            with contextlib.suppress(OSError):
                (folder / NOTE).unlink()

    def note_if_cheap(self) -> None:
        is_half_written = self._job.trials.file.in_transaction
        if (
            not is_half_written
            and self._seconds < FIRST_SECONDS + SHARE * self._job.clock.elapsed()
        ):
            self._note()
