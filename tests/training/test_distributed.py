import os

import pytest

import inbounds
from inbounds.generator.evaluation.metrics import sliced_wasserstein
from tests.helpers import ROOT, SMALL, disc, in_disc, python

SCRIPT = """
import os, sys, inbounds
from tests.helpers import SMALL, Counted, disc, in_disc
rank = os.environ["RANK"]
for method, queries in (("fm-re", 20_000), ("critic", 900)):
    checker = Counted(in_disc)
    settings = inbounds.Settings(encoding="standard", flow_steps=400, constraint_steps=100, **SMALL)
    model = inbounds.fit(disc(2_000), checker, method=method, max_queries=queries, settings=settings,
                         progress=False, run_dir=f"{sys.argv[1]}/{method}", time_limit=250)
    assert checker.rows == (model.queries if rank == "0" else 0) and model.queries <= queries
    model.save(f"{sys.argv[1]}/{method}{rank}.safetensors")
"""


def test_two_processes_share_one_budget_and_end_with_the_same_good_model(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    loopback = [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        *loopback,
        tmp_path / "job.py",
        tmp_path,
        env=environment,
    )
    for method in ("fm-re", "critic"):
        first, second = (inbounds.load(tmp_path / f"{method}{rank}.safetensors") for rank in (0, 1))
        assert (first.sample(2_000, 0) == second.sample(2_000, 0)).all()

    settings = inbounds.Settings(encoding="standard", flow_steps=400, constraint_steps=100, **SMALL)
    alone = inbounds.fit(
        disc(2_000), in_disc, method="fm-re", max_queries=20_000, settings=settings, progress=False
    ).sample(10_000, 0)
    together = inbounds.load(tmp_path / "fm-re1.safetensors").sample(10_000, 0)
    real = disc(10_000, seed=1)
    assert in_disc(together).mean() == pytest.approx(in_disc(alone).mean(), abs=0.015)
    assert sliced_wasserstein(together, real) == pytest.approx(
        sliced_wasserstein(alone, real), abs=0.02
    )
