"""The one training loop. The flow, the constraint and surrogates all go through it."""

import copy
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from inbounds.errors import OutOfQueries
from inbounds.training.optimiser import Optimiser
from inbounds.training.run import Run, seeded
from inbounds.training.threads import follow_load

WARM_UP = 30
SNAPSHOT_STEPS = 50
CHECKPOINT_SECONDS = 5.0
MAX_FALLBACKS = 4


def train(
    module: nn.Module,
    loss: Callable[[], Tensor],
    run: Run,
    name: str,
    steps: int,
    rate: float,
    *,
    decay: float = 0.0,
    seconds: float = math.inf,
    resumable: bool = False,
    part: int = 0,
    meanwhile: Callable[[int], object] = lambda step: None,
) -> int:
    """Minimise `loss()` over the parameters of `module`, and return the steps taken.

    The learning rate falls to zero by `steps` or by `seconds`, whichever comes first, so a run that
    is short of time still ends settled. `part` tells apart the randomness of repeated calls.
    `meanwhile` is called with the number of each step that has been taken.
    """
    step, curve = 0, run.curves.setdefault(name, [])
    if resumable and (saved := run.load(name)):
        step, curve[:] = saved[0]["step"], saved[0]["curve"]
        module.load_state_dict(saved[1])
        run.say(f"Resuming the {name} at step {step:,} of {steps:,}.")
    run.group.copy_from_leader(module)
    optimiser, first, fallbacks = Optimiser(module, decay), step, 0
    good = candidate = copy.deepcopy(module.state_dict())
    recent: list[float] = []
    start = saved_at = time.monotonic()

    def time_used() -> float:
        return (time.monotonic() - start) / max(seconds, 1e-9)

    with (
        seeded(run.own_seed(name, part, step), run.device),
        torch.enable_grad(),
        run.bar(f"Training the {name}", steps, "step") as bar,
    ):
        module.train()
        bar.update(step)
        while step < steps:
            done = max(step / steps, run.once(time_used) if seconds < math.inf else 0)
            if done >= 1:
                break
            try:
                value = loss()
            except OutOfQueries:
                break
            module.zero_grad()
            value.backward()
            run.group.average_gradients(module)
            size = nn.utils.clip_grad_norm_(
                module.parameters(), 1.0, foreach=run.device.type != "mps"
            )
            level = sum(run.group.gather(value.item())) / run.group.size
            if not (size.isfinite() and level < 1e4 * (1 + abs(curve[0] if curve else level))):
                module.load_state_dict(good)
                optimiser, candidate = Optimiser(module, decay), good
                rate, fallbacks = rate / 3, fallbacks + 1
                run.note(
                    f"The loss of the {name} diverged. Training went back to the last good state, "
                    + ("and stopped there." if fallbacks > MAX_FALLBACKS else "at a lower rate.")
                )
                if fallbacks > MAX_FALLBACKS:
                    break
                continue
            optimiser.step(rate * min((step - first + 1) / min(WARM_UP, 1 + steps / 10), 1 - done))
            step += 1
            bar.update()
            follow_load()
            meanwhile(step)
            recent.append(level)
            if step % SNAPSHOT_STEPS == 0 or step == steps or not curve:
                # A state counts as good only once it has trained on for a while.
                good, candidate = candidate, copy.deepcopy(module.state_dict())
                curve.append(round(sum(recent) / len(recent), 5))
                recent.clear()
            if resumable and time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                run.checkpoints.save(name, {"step": step, "curve": curve}, module.state_dict())
                saved_at = time.monotonic()
        module.zero_grad()
        module.eval()
    return step
