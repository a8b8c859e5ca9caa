"""Dask clusters that a test gives to a study as its `client`."""

import pickle
from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster

from lyapdist.study.case import run_or_fail
from lyapdist.study.worker import node
from lyapdist.study.worker.packing import map_model


class InlineSlot:
    """A slot without a child process, and so without its start-up, time limit and crashes."""

    is_running = False

    def __init__(self, packed_setup, _time_limit):
        self.setup = pickle.loads(packed_setup)

    def run(self, model, tasks, *_):
        mapped = map_model(model.descriptor)
        return [run_or_fail(task, mapped, self.setup) for task in tasks]

    def call(self, function, model, _is_wanted, on_notice=None):
        return function(map_model(model.descriptor) if model else lambda _: on_notice())

    def close(self):
        pass


@contextmanager
def own_cluster(**options):
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(
        threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **address, **options
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def inline_client():
    """A Dask cluster inside this process, for the tests of a study's logic and of its results."""
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "memory_limit": 0}
    with pytest.MonkeyPatch.context() as patch, own_cluster(**options) as client:
        patch.setattr(node, "Slot", InlineSlot)
        yield client
