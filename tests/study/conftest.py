import os

import pytest
from own_clusters import InlineSlot, inline_client, own_cluster

from lyapdist.methods.stabilization import STABILIZERS
from lyapdist.simulation.scores import SCORES
from lyapdist.study import plan


@pytest.fixture(scope="session")
def client():
    with inline_client() as client:
        yield client


@pytest.fixture(scope="session")
def two_workers():
    """A caller's own cluster of real processes, on loopback."""
    with own_cluster(n_workers=2) as client:
        yield client


@pytest.fixture
def inline_plan(monkeypatch):
    monkeypatch.setattr(plan, "Slot", InlineSlot)
    monkeypatch.setattr(plan, "_SAMPLE_ROUNDS", 1)


@pytest.fixture(scope="module", autouse=True)
def no_waiting_for_the_disk():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(STABILIZERS, "registered", {})
    monkeypatch.setattr(SCORES, "registered", {})
