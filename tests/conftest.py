import pytest
import torch
from hypothesis import HealthCheck, settings

import inbounds
from inbounds.generator.fitting import fidelity
from inbounds.generator.methods import method
from inbounds.search.settings import SWARM
from inbounds.search.strategies import slsqp
from inbounds.training import loop
from tests.helpers import SMALL, Counted, disc, in_disc, orders_table

settings.register_profile(
    "ci", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("ci")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def plain_disc():
    """Standardised only, so that the plain flow spills over the edge."""
    return inbounds.fit(
        disc(2_000),
        progress=False,
        settings=inbounds.Settings(encoding="standard", flow_steps=400, **SMALL),
    )


@pytest.fixture(scope="session")
def auto_disc(plain_disc):
    checker = Counted(in_disc)
    model = inbounds.fit(
        disc(2_000), checker, base=plain_disc, max_queries=4_000, target=0.01, progress=False
    )
    return model, checker


@pytest.fixture(scope="session")
def orders():
    settings = inbounds.Settings(flow_steps=400, **SMALL)
    return inbounds.fit(
        orders_table(600),
        rules="low <= high",
        conditions=["kind", "low"],
        progress=False,
        settings=settings,
    )


@pytest.fixture
def brief(monkeypatch, tmp_path):
    """Every training run and search is cut to a few steps, and default budgets to a few hundred calls."""
    train = loop.train
    monkeypatch.setattr(loop, "train", lambda *a, **k: train(*a[:4], min(a[4], 15), *a[5:], **k))
    monkeypatch.setattr(SWARM, "steps", 6)
    monkeypatch.setattr(slsqp, "ITERATIONS", 5)
    monkeypatch.setattr(fidelity, "two_sample_auc", lambda *_, **__: 0.5)
    monkeypatch.setattr(method.Method, "usual_queries", 800)
    monkeypatch.setattr(method, "CHEAP_QUERIES", 800)
    monkeypatch.chdir(tmp_path)
