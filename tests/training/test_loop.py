import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from inbounds.training.checkpoints import Checkpoints
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup
from inbounds.training.loop import train
from inbounds.training.optimiser import Optimiser, orthogonalise
from inbounds.training.run import Run, as_device


def new_run():
    cpu = torch.device("cpu")
    return Run(
        0,
        cpu,
        Clock(None),
        ProcessGroup(cpu),
        Checkpoints(None, np.zeros((0, 1))),
        progress=False,
    )


def test_orthogonalising_evens_out_singular_values():
    singular = torch.linalg.svdvals(
        orthogonalise(torch.randn(2, 30, 10) * torch.logspace(-1, 0.5, 10))
    )
    assert 0.6 < singular.min() <= singular.max() < 1.25


def test_adam_agrees_with_pytorch():
    ours, theirs = torch.nn.Linear(3, 1), torch.nn.Linear(3, 1)
    theirs.load_state_dict(ours.state_dict())
    optimiser, reference = Optimiser(ours), torch.optim.Adam(theirs.parameters(), 0.1, (0.9, 0.99))
    for x in torch.randn(5, 8, 3):
        for net in (ours, theirs):
            net.zero_grad()
            net(x).square().mean().backward()
        optimiser.step(0.1)
        reference.step()
    assert torch.allclose(ours.weight, theirs.weight, atol=1e-5)


def test_decay_bounds_the_hidden_weights_that_noise_would_grow():
    def size_after_noise(decay):
        torch.manual_seed(0)
        net = torch.nn.ModuleDict({"hidden": torch.nn.Linear(16, 16, bias=False)})
        optimiser = Optimiser(net, decay)
        for _ in range(1_000):
            net.hidden.weight.grad = torch.randn(16, 16)
            optimiser.step(0.05)
        return net.hidden.weight.std()

    assert size_after_noise(0.2) < 0.4 < 1 < size_after_noise(0)


@pytest.mark.parametrize(
    ("broken", "ending"), [({200}, "lower rate"), (range(200, 999), "stopped there")]
)
def test_a_diverged_loss_falls_back_and_says_so(broken, ending):
    net, run, calls = torch.nn.Linear(1, 1), new_run(), itertools.count()
    train(
        net,
        lambda: (net.bias - 3).square().sum() * (torch.nan if next(calls) in broken else 1),
        run,
        "flow",
        300,
        0.1,
    )
    assert net.bias.item() == pytest.approx(3, abs=0.1)
    assert ending in run.notes[-1]


def test_each_torchrun_process_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch, "zeros", lambda size, device: SimpleNamespace(device=device))
    assert [str(as_device(each)) for each in ("cuda", "cuda:1", "cpu")] == [
        "cuda:3",
        "cuda:1",
        "cpu",
    ]
