import pytest
import torch
from hypothesis import HealthCheck, settings

import inbounds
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
