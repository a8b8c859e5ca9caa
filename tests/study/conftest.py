import pytest
from distributed import Client, LocalCluster

from lyapdist.methods.registry import STABILIZERS
from lyapdist.simulation.scores import SCORES


def own_cluster(**options):
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(
        threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **address, **options
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def client():
    """A caller's own cluster, on loopback. One worker starts the fewest processes."""
    yield from own_cluster(n_workers=1)


@pytest.fixture(scope="session")
def two_workers():
    yield from own_cluster(n_workers=2)


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(STABILIZERS, "registered", {})
    monkeypatch.setattr(SCORES, "registered", {})
