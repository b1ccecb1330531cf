"""Our FM-RE against the published recipe: wall time until a tenth of the violations is left.

Both start from one stage one on the 8-D ball. Time spent measuring counts on neither side.
"""

import copy
from functools import partial
from typing import Any

import torch

import inbounds
from benchmarks.bench import Bench, fine_tuned, wall
from benchmarks.peers.baselines import Standard, chunked
from benchmarks.problems.synthetic import TASKS
from benchmarks.suites.paper import plain_model, scored, training_rows

TASK = "ball-8"


def _ours(bench: Bench, plain: inbounds.Model) -> dict[str, Any]:
    """The shortest run that gets there, doubling its length."""
    before = scored(bench, TASK, plain.sample, 10)
    for steps in (4 * 2**k for k in range(bench.size(8, 1))):
        fit = partial(
            inbounds.fit,
            training_rows(bench, TASK)[:5_000],
            TASKS[TASK].valid,
            base=plain,
            method="fm-re",
            target=0.05,
            max_queries=500 + 250 * steps,
            progress=False,
            settings=inbounds.Settings(weight=60, sigma=1.5, constraint_steps=steps, batch_size=64),
        )
        # The median of three like runs, since one this short is easily disturbed.
        runs = sorted((fine_tuned(fit) for _ in range(bench.size(3, 1))), key=lambda run: run[1])
        model, seconds, whole = runs[len(runs) // 2]
        after = scored(bench, TASK, model.sample, 10)
        if reached := after["violations"] <= before["violations"] / 10:
            break
    return after | {
        "before": before["violations"],
        "before_swd": before["swd"],
        "reached": reached,
        "iterations": steps,
        "queries": model.queries,
        "seconds": seconds,
        "whole_fit": whole,
    }


def _recipe(bench: Bench, plain: inbounds.Model) -> dict[str, Any]:
    """The authors' settings: 10⁴ rollouts of 60 + 15 steps, λ 20, σ 1, no baseline, Adam at 10⁻⁴.

    They work in the data's units, so λ and σ are converted to standardised ones.
    """
    task, space = TASKS[TASK], Standard(training_rows(bench, TASK))
    frozen, batch = plain._sampler.flow.plain, bench.size(10_000, 100)
    late = copy.deepcopy(frozen)
    objective = inbounds.ExplorationObjective(
        lambda z: task.valid(space.decode(z)),
        weight=20 / space.variance,
        sigma=1 / space.std.float(),
        steps=15,
        estimator="no-baseline",
    )
    optimiser = torch.optim.Adam([*late.parameters(), *objective.parameters()], lr=1e-4)

    def begin(n: int) -> torch.Tensor:
        return objective.start(frozen, torch.randn(n, space.size), steps=60)

    def iterate() -> None:
        t = 0.8 + 0.2 / 15 * torch.randint(15, (batch,))
        matching = inbounds.matching_loss(late, space.batch(batch), t=t, paired=False)
        optimiser.zero_grad()
        (matching + objective(late, begin(batch))).backward()
        optimiser.step()

    starts = torch.tensor(chunked(begin)(bench.size(30_000, 400), 0))

    @torch.no_grad()
    def measure() -> dict[str, Any]:
        ends = torch.cat([inbounds.rollout(late, x, objective.times) for x in starts.split(2_048)])
        return scored(bench, TASK, lambda n, seed: space.decode(ends), 3)

    before, seconds, iterations, reached = measure(), 0.0, 0, False
    while not reached and seconds <= bench.size(900, 0):
        seconds, iterations, after = seconds + wall(iterate)[1], iterations + 1, measure()
        reached = after["violations"] <= before["violations"] / 10
    return after | {
        "before": before["violations"],
        "before_swd": before["swd"],
        "reached": reached,
        "iterations": iterations,
        "queries": iterations * batch,
        "seconds": seconds,
    }


def race(bench: Bench) -> dict[str, Any]:
    plain = plain_model(bench, TASK)[0]
    sides = {"ours": _ours(bench, plain), "recipe": _recipe(bench, plain)}
    return {f"{side}/{k}": v for side, row in sides.items() for k, v in row.items()}
