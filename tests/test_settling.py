"""The settler and the student: what may follow the flow, or stand in for it."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import inbounds
from inbounds.generator import media
from inbounds.generator.evaluation.metrics import sliced_wasserstein
from inbounds.generator.fitting.fidelity import FidelityGuard
from inbounds.generator.fitting.progress import Estimate
from inbounds.generator.fitting.validation import Validator
from inbounds.generator.flow.settler import ImageSettler
from inbounds.generator.penalties.outlines import outline_noise
from inbounds.generator.trainers.fine_tuning import FlowTrainer
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.training import loop
from inbounds.training.clock import Clock
from tests.helpers import (
    SMALL,
    TINY,
    Counted,
    ball,
    disc,
    disc_distance,
    in_disc,
    orders_table,
    tiny_fit,
)
from tests.test_images import bars


@pytest.fixture(scope="module")
def plain_ball():
    return tiny_fit(ball(4_000), settings=inbounds.Settings(flow_steps=400, **SMALL))


@pytest.fixture(scope="module", params=["fm-dd", "fm-re"])
def settled(request, plain_ball):
    checker = Counted(disc_distance if request.param == "fm-dd" else in_disc)
    model = inbounds.fit(
        ball(4_000),
        **{"distance" if request.param == "fm-dd" else "valid": checker},
        method=request.param,
        base=plain_ball,
        target=0.005,
        max_queries=500_000,
        progress=False,
        settings=inbounds.Settings(constraint_steps=2_000),
    )
    assert model.queries == checker.rows <= 500_000
    return model


def test_the_settler_clears_the_failures_and_keeps_the_edge(settled, plain_ball):
    radii, before = (np.linalg.norm(m.sample(20_000, 0), axis=1) for m in (settled, plain_ball))
    assert (radii > 1).mean() < 0.005 < 0.02 < (before > 1).mean()
    assert (radii > 0.9 ** (1 / 6)).mean() > 0.01  # a tenth of the data lies there
    assert "near misses" in settled.summary()
    assert np.array_equal(settled.plain.sample(50, 0), plain_ball.sample(50, 0))


def test_a_settler_is_saved(settled, tmp_path):
    settled.save(tmp_path / "m")
    assert np.array_equal(inbounds.load(tmp_path / "m").sample(500, 0), settled.sample(500, 0))


@pytest.mark.parametrize("chosen", [{"settle": False}, {"weight": 5}])
def test_the_papers_own_settings_leave_the_settler_out(plain_ball, chosen):
    settings = inbounds.Settings(constraint_steps=20, **chosen)
    model = tiny_fit(
        ball(200), in_disc, method="fm-re", base=plain_ball, max_queries=6_000, settings=settings
    )
    assert model._sampler.flow.late is not None
    assert model._sampler.settler is None


def test_the_settler_and_the_student_keep_conditions():
    settings = inbounds.Settings(**TINY.changed() | {"flow_steps": 200, "distil": 2})
    model = tiny_fit(
        orders_table(300),
        lambda rows: rows["count"] != 7,
        method="fm-re",
        conditions=["kind", "low"],
        max_queries=6_000,
        settings=settings,
    )
    assert model._sampler.settler is not None
    made = model.sample(50, 0, given={"kind": "B", "low": 12.5})
    assert (set(made.kind), set(made.low)) == ({"B"}, {12.5})


@pytest.mark.parametrize(("method", "queries"), [("auto", 2_500), ("fm-re", 60_000)])
def test_images_are_mended_without_a_screen(tmp_path, monkeypatch, method, queries):
    def bright(images):
        return images.mean((1, 2, 3)) > 97

    # Bars have so few features that the guard notices any change to them.
    monkeypatch.setattr(FidelityGuard, "rejects", lambda *_: False)
    short = replace(media.IMAGES.settling, start_states=300)
    monkeypatch.setattr(media, "IMAGES", replace(media.IMAGES, settling=short, most_asked=500))
    base = tiny_fit(bars(400)[0], settings=inbounds.Settings(flow_steps=150, width=8, steps=4))
    settings = inbounds.Settings(constraint_steps=120, screen=False)
    model = tiny_fit(
        bars(400)[0], bright, method=method, base=base, max_queries=queries, settings=settings
    )
    model.save(tmp_path / "m")
    made = inbounds.load(tmp_path / "m").sample(300, 0)
    assert np.array_equal(made, model.sample(300, 0, screen=False))
    plain = model.plain.sample(300, 0)
    assert (~bright(made)).mean() < (~bright(plain)).mean() / 3
    assert np.abs(made - plain.astype(float)).mean() < 0.2 * plain.std()
    assert model._sampler.settler is not None


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 9), (2, 40, 37)])
def test_a_new_image_settler_takes_any_size_and_moves_nothing(shape):
    x = torch.randn(2, *shape)
    assert torch.equal(ImageSettler(shape)(x, x.flatten(1)), torch.zeros_like(x))


@pytest.mark.parametrize(("chosen", "steps"), [({}, 20), ({"constraint_steps": 14}, 2)])
def test_a_large_budget_buys_more_steps_unless_they_are_set(monkeypatch, chosen, steps):
    short = replace(media.IMAGES.settling, steps=14, start_states=32, pairs=1)
    few = replace(media.IMAGES, settling=short, late_effort=0.01, most_asked=300, least_pool=300)
    monkeypatch.setattr(media, "IMAGES", few)
    monkeypatch.setattr(FidelityGuard, "rejects", lambda *_: False)
    taken, train = [], loop.train

    def noting(*given, **options):
        return taken.append(given[4]) if given[3] == "settler" else train(*given, **options)

    monkeypatch.setattr(loop, "train", noting)
    tiny_fit(
        bars(100)[0],
        lambda images: images.mean((1, 2, 3)) > 105,
        method="fm-re",
        target=0.05,
        max_queries=500_000,
        settings=inbounds.Settings(flow_steps=5, width=8, steps=2, **chosen),
    )
    assert set(taken) == {steps}


def test_exploration_is_smooth_and_strongest_along_outlines():
    torch.manual_seed(0)
    halves = torch.where(torch.arange(20) < 10, -1.0, 1.0).expand(4_000, 1, 28, 20)
    noise = outline_noise(halves)[:, 0]
    expected = torch.full((20,), 0.05 / 1.05).index_fill(0, torch.tensor([9, 10]), 1)
    assert torch.allclose(noise.std(0), expected.expand(28, -1), rtol=0.06)
    # Two Gaussian blurs of width 3, one pixel apart, overlap by exp(-1 / 36).
    assert torch.corrcoef(noise[:, 13:15, 9].T)[0, 1] == pytest.approx(0.973, abs=0.01)


@pytest.mark.parametrize("shape", [(3_000, 1, 1, 1), (500, 3, 5, 9)])
def test_a_blank_image_is_explored_everywhere(shape):
    torch.manual_seed(0)
    assert outline_noise(torch.zeros(shape)).std() == pytest.approx(1, abs=0.06)
    assert outline_noise(torch.zeros(shape)[:0]).shape == (0, *shape[1:])


def test_a_critic_with_sharp_thresholds_still_has_a_gradient():
    critic = Critic((1, 8, 8)).eval()
    local, x = critic.members[0], torch.full((1, 1, 8, 8), 0.25, requires_grad=True)
    with torch.no_grad():
        local.sharpness.fill_(2.0)
        for layer in (local.head[0], local.direct):  # leave only the mean of one threshold
            layer.weight.zero_()
        local.direct.weight[0, 2 * 16 + 2] = 1
    assert torch.equal(local(x).detach(), local(x.detach()).detach())
    assert torch.autograd.grad(local(x).sum(), x)[0].min() > 0.01


def test_the_guard_sees_a_few_samples_thrown_far(plain_disc):
    guard = FidelityGuard(plain_disc._sampler, disc(3_000), strict=False)
    guard.compare_with(disc(3_000, 1), otherwise=disc(3_000, 1))
    samples = disc(3_000, 2)
    assert not guard.rejects(samples)
    samples[::25] += 5
    assert guard.rejects(samples)


def test_a_run_that_leaves_most_of_its_budget_does_not_ask_for_more(plain_disc):
    settings = inbounds.Settings(constraint_steps=7)
    model = tiny_fit(
        disc(200), in_disc, method="fm-re", base=plain_disc, max_queries=10**6, settings=settings
    )
    assert model.status == "steps"
    assert model.queries < 500_000


@pytest.mark.parametrize(
    ("rates", "rounds", "stopped"),
    [
        ([0.3 * 0.75**n for n in range(40)], 13, "reached"),
        ([0.3] * 40, 8, "steps"),
    ],
)
def test_a_fit_goes_on_while_it_improves(plain_disc, monkeypatch, rates, rounds, stopped):
    left = iter(rates)
    monkeypatch.setattr(Validator, "measure", lambda *_: Estimate(rate := next(left), rate))
    model = tiny_fit(
        disc(200),
        in_disc,
        base=plain_disc,
        target=0.01,
        max_queries=50_000,
        settings=inbounds.Settings(screen=False),
    )
    assert len(rates) - len(list(left)) == rounds
    assert model._outcome.stopped == stopped


def test_a_fit_that_improves_uses_the_time_that_a_quick_certificate_leaves(plain_disc, monkeypatch):
    spent, rates = [0.0], (0.5 * 0.9**n for n in range(100))

    def measure(self, *_):
        self.job.oracle.judge(disc(500, seed=len(spent)), math.inf)
        spent.append(1)
        return Estimate(rate := next(rates), rate)

    def fine_tune(self, signal, level, best, queries, seconds, part):
        spent.append(seconds)
        return 0

    monkeypatch.setattr(Clock, "elapsed", lambda self: sum(spent))
    monkeypatch.setattr(Validator, "measure", measure)
    monkeypatch.setattr(FlowTrainer, "fine_tune", fine_tune)
    options = {"method": "fm-re", "max_queries": 100_000, "time_limit": 3_000}
    inbounds.fit(disc(200), lambda x: x[:, 0] < 0.9, base=plain_disc, progress=False, **options)
    assert 2_700 < sum(spent) < 2_900


def test_a_student_samples_like_its_teacher_and_is_the_one_certified(plain_disc, tmp_path):
    checker, settings = Counted(in_disc), inbounds.Settings(distil=2, constraint_steps=200)
    options = {"method": "fm", "base": plain_disc, "settings": settings, "max_queries": 1_200}
    model = tiny_fit(disc(200), checker, run_dir=tmp_path / "run", **options)
    made, full = model.sample(5_000, 0), plain_disc.sample(5_000, 0)
    assert 0 < np.linalg.norm(made - full, axis=1).mean() < 0.03
    assert sliced_wasserstein(made, disc(5_000, seed=1)) < 0.06
    assert np.array_equal(model.plain.sample(5_000, 0), full)
    model.save(tmp_path / "m")
    assert np.array_equal(inbounds.load(tmp_path / "m").sample(5_000, 0), made)
    teachers = Counted(in_disc)
    tiny_fit(disc(200), teachers, **options | {"settings": None})
    assert not np.isin(checker.batches[-1], np.concatenate(teachers.batches)).any()
    again = tiny_fit(disc(200), in_disc, run_dir=tmp_path / "other", **options)
    resumed = tiny_fit(disc(200), in_disc, run_dir=tmp_path / "other", **options)
    assert resumed.certificate == again.certificate
    assert np.array_equal(resumed.sample(9, 0), again.sample(9, 0))


def test_a_poor_student_is_reported(plain_disc):
    settings = inbounds.Settings(distil=1, constraint_steps=1)
    model = tiny_fit(disc(50), base=plain_disc, settings=settings)
    assert "Distilling changed the samples" in " ".join(model.notes)
    with pytest.raises(inbounds.InboundsError, match="distil is for generating tables"):
        tiny_fit(bars(50)[0], settings=settings)
