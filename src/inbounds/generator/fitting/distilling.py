"""Distilling the finished flow into a few steps, which take each noise where it would have gone."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.generator.evaluation.metrics import two_sample_auc
from inbounds.generator.fitting.fidelity import COMPARED, MOST_DRIFT
from inbounds.generator.fitting.progress import Progress
from inbounds.generator.flow.rollout import rollout
from inbounds.generator.plain_flow import learning_rate
from inbounds.generator.sampler import Sampler, take
from inbounds.training import loop
from inbounds.training.run import seed_for

PAIRS, MOST_CELLS, STEPS, BATCH = 100_000, 20_000_000, 1_500, 512
PAIRS_TIME, TRAINING_TIME = 0.1, 0.4  # of the time left
NEAR = 0.1  # larger errors count by their length, or the student would aim between two modes


@torch.no_grad()
def _pairs(teacher: Sampler, job: Job) -> tuple[Tensor, Tensor]:
    """Noises, and where the flow takes them."""
    generator, flow = torch.Generator().manual_seed(job.own_seed("pairs")), teacher.flow
    count = min(PAIRS, MOST_CELLS // teacher.encoding.shape[0])
    stop_at = job.clock.elapsed() + PAIRS_TIME * job.clock.left()
    noises, ends = [], []
    for _ in range(math.ceil(job.share(count) / teacher.chunk)):
        rows = teacher.pick(teacher.conditions, generator)
        noises.append(teacher.noise(teacher.chunk, generator, rows).to(job.device))
        ends.append(flow.finish(flow.to_t0(noises[-1])))
        if job.clock.elapsed() > stop_at:
            break
    return torch.cat(noises), torch.cat(ends)


def _note_drift(teacher: Sampler, distilled: Sampler, job: Job) -> None:
    before, after = (
        each.standardised(take(each.stream(seed_for(job.seed, "drift", i)), COMPARED))
        for i, each in enumerate((teacher, distilled))
    )
    if (auc := two_sample_auc(before, after, quick=True)) > MOST_DRIFT:
        job.note(
            f"Distilling changed the samples: a classifier tells them from the full sampler's with "
            f"AUC {auc:.2f}. More steps, or none, would keep them closer."
        )


def distil(teacher: Sampler, state: Progress, job: Job) -> Sampler:
    """`teacher` with a student, if the settings ask for one. Its settler and screen follow that."""
    settings = job.problem.settings
    if not settings.distil:
        return teacher
    student = teacher.flow.student(settings.distil)
    distilled, saved = replace(teacher, student=student), job.load("student")
    if saved and saved[0] == state.done:  # a repeated run must certify the same model
        student.plain.load_state_dict(saved[1])
    else:
        noises, ends = _pairs(teacher, job)

        def loss() -> Tensor:
            rows = torch.randint(len(noises), (job.share(BATCH),))
            errors = rollout(student.field(student.plain), noises[rows], student.times) - ends[rows]
            return (errors.square().sum(1) + NEAR**2).sqrt().mean()

        steps, seconds = settings.constraint_steps or STEPS, TRAINING_TIME * job.clock.left()
        loop.train(
            student.plain, loss, job, "student", steps, learning_rate(teacher) / 2, seconds=seconds
        )
        job.checkpoints.save("student", state.done, student.plain.state_dict())
    job.once(lambda: _note_drift(teacher, distilled, job))
    return distilled
