"""Choosing a fidelity: a round's proposals are run on the cheap model before any real call is made.

    repeat   propose; run the cheap model there, and on a cloud of points round there
    until    the proposals lie among cheap calls, so that only a real call can teach more

Each pass is a step of the goal's own search on the corrected cheap model, so it serves every goal.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.margins import inequalities
from inbounds.domain.rules.rules import all_hold
from inbounds.errors import warn
from inbounds.search.models.local_model import Coordinates
from inbounds.search.planner import Planner
from inbounds.search.proposals import Proposals, Request
from inbounds.search.settings import PREVIEW
from inbounds.surrogates.cheap.fusion import MOST_PAIRS
from inbounds.training.run import seed_for
from inbounds.trials.entries import Source


class Previewer:
    """With no cheap model to call, it gives the `planner`'s proposals as they are."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._goal, self._job = planner, planner.goal, planner.job
        self._guide, self._cheap = planner.goal.learning.guide, planner.job.cheap
        self._domain, self._variation = self._job.problem.domain, self._job.problem.variation
        self._has_warned = False

    def _run(self, rows: np.ndarray) -> None:
        self._cheap.run(rows, self._goal.seconds)
        failure = self._cheap.last_failure
        if failure and not len(self._cheap.rows) and not self._has_warned:
            self._has_warned = True
            warn(f"The cheap model has failed in every call so far. {failure.message}".strip())

    def pair(self, rows: np.ndarray | None = None) -> None:
        """Run the cheap model on the newest real calls, and on `rows`, unless it has proved useless."""
        if not self._cheap.remaining:
            return
        known = self._goal.learning.task.known(self._job.trials)[0]
        if (
            not self._guide.is_helping
            and self._cheap.count_tried(known) >= PREVIEW.pairs_before_giving_up
        ):
            return
        self._run(np.concatenate([known[-MOST_PAIRS:], known[:0] if rows is None else rows]))

    def _spare_calls(self) -> float:
        """Those that may explore. Some are kept to pair with the real calls that are still to come."""
        cheap, job = self._cheap, self._job
        if not cheap.remaining or not self._guide.is_helping:
            return 0
        if job.problem.question.cheap_calls is None and not job.problem.is_ask_tell:
            real_calls = job.trials.own_calls + PREVIEW.advance_calls
            if cheap.seconds > PREVIEW.free_seconds + job.oracle.seconds_for(real_calls):
                return 0
        return max(0, cheap.remaining - min(self._goal.calls, cheap.budget.size // 4))

    @property
    def _moves(self) -> np.ndarray:
        """A mask of the numeric columns that the search may change."""
        is_held = np.isin(np.arange(len(self._domain.schema.columns)), self._job.problem.conditions)
        return Coordinates(self._domain).numeric & ~is_held

    def _with_case_and_tolerances(
        self, designs: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each in a case at random and, if builds matter, off size."""
        variation = self._variation
        if self._goal.proposes_calls:  # which compares whole designs
            return variation.in_every_case(designs)
        calls = variation.in_cases(designs, rng.integers(len(variation.cases), size=len(designs)))
        if not self._job.problem.runs_builds:
            return calls
        scores = PREVIEW.build_width * rng.normal(size=(len(calls), len(variation.scatter)))
        calls = variation.built(calls, scores)
        return calls[all_hold(inequalities(self._domain.rules), calls)]

    def _spread(self) -> None:
        """The cheap model's initial design, over the whole domain."""
        wanted = PREVIEW.spread_per_column * (self._moves.sum() + 2) + len(self._variation.cases)
        paired = self._cheap.count_tried(self._job.trials.rows())
        count = int(min(wanted - (self._cheap.calls - paired), self._spare_calls() / 2))
        if count > 0 and self._job.problem.question.learns_designs:
            domain, rng = self._domain, np.random.default_rng(seed_for(self._job.seed, "cheap"))
            designs = domain.draws() if isinstance(domain, SpaceDomain) else domain.examples
            designs = rng.permutation(
                designs[domain.allows(designs := self._variation.designs(designs))]
            )
            self._run(
                self._cheap.untried(self._with_case_and_tolerances(designs[: 2 * wanted], rng))[
                    :count
                ]
            )

    def _gap(self, rows: np.ndarray) -> float:
        """The median distance to the nearest cheap call: the root mean square share of a range."""
        coordinates, known = Coordinates(self._domain), self._cheap.rows
        shares, categories = (
            [np.nan_to_num(part(each)) for each in (rows, known)]
            for part in (coordinates.of, lambda each: each[:, ~coordinates.numeric])
        )
        gaps = cdist(*shares) / max(1, self._moves.sum()) ** 0.5
        gaps += (categories[0][:, None] != categories[1]).any(2)
        return float(np.median(gaps.min(1, initial=math.inf)))

    def _perturbed(self, rows: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
        """Designs near `rows`. A table's must stay like its examples, so it has none."""
        if not isinstance(domain := self._domain, SpaceDomain):
            return rows[:0]
        coordinates, box, moves = Coordinates(domain), domain.box(), self._moves
        low, high = (coordinates.of(end.numpy()) for end in (box.low, box.high))
        steps = np.array([1 / axis.step_count for axis in domain.axes.values()])
        radii = np.maximum(radius, np.where(box.is_smooth.numpy(), 0, steps / 2))[
            coordinates.numeric
        ]
        shares = coordinates.of(rows) + radii * rng.normal(size=(len(rows), len(radii)))
        shares = (high - abs(high - low - abs(shares - low))).clip(
            low, high
        )  # mirrored at the ends
        moved = self._variation.designs(rows).copy()
        moved[:, moves] = coordinates.cells(shares)[:, moves[coordinates.numeric]]
        designs = box.tidied(moved, np.tile(moves, (len(rows), 1)))
        return designs[domain.allows(designs)]

    def _explore(self, rows: np.ndarray) -> bool:
        """Run `rows`, with a cloud that shows the slopes there. False if that would teach little."""
        if not len(new := self._cheap.untried(rows)) or (spare := self._spare_calls()) < len(new):
            return False
        rng = np.random.default_rng(seed_for(self._job.seed, "cloud", self._cheap.calls))
        variables = self._job.problem.runs_builds * len(self._variation.scatter)
        if self._job.trials.is_build(new).any():
            cloud = np.resize(new, (variables + 2, new.shape[1]))
        elif (gap := self._gap(new)) < PREVIEW.settled_gap:
            return False
        else:
            count = self._moves.sum() + variables + len(self._variation.case_columns) + 2
            around = np.resize(new, (4 * count, new.shape[1]))
            cloud = self._perturbed(around, min(gap, PREVIEW.widest), rng)[:count]
        cloud = self._with_case_and_tolerances(cloud, rng)[: int(min(len(cloud), spare - len(new)))]
        self._run(np.concatenate([cloud, new[::-1]]))  # the last is the one that models centre on
        return True

    def calls(self, request: Request) -> Proposals:
        if not self._cheap.remaining:
            return self._planner.calls(request)
        self.pair()
        self._spread()
        proposals = self._planner.calls(request)
        for _ in range(PREVIEW.passes):
            is_guided = not proposals.ending and proposals.source != Source.UNGUIDED
            if not is_guided or not self._explore(proposals.rows[: request.size]):
                break
            proposals = self._planner.calls(request)
        self.pair(proposals.rows[: request.size])
        return proposals
