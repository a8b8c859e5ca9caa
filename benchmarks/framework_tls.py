"""What authentication costs: for a row on its way to the driver, and for a model of 300 modes.

The scheduler is inside this process, as in a study, and the worker is another process on loopback.
The times are CPU times of both together, each the least of three tries.
"""

import os
import pickle
import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client, LocalCluster

import lyapdist as ld
from lyapdist.clusters.cluster import new_security
from lyapdist.store.rows import from_records
from lyapdist.store.schema import Case
from lyapdist.study.case import run_task
from lyapdist.study.dispatch.submission import SharedData
from lyapdist.study.task import Task
from lyapdist.study.worker import node

BATCH, BATCHES, PIECE, MODEL_BYTES = 50, 100, 2**24, 8 * 300**3


def batch_of_rows():
    spec = {"datasets": {"a": "bundled:cavity_re30000"}, "simulation": {"duration": 200}}
    setup = ld.load_study(spec | {"grid": {"n_modes": 6, "stabilizer": "newton"}}).setup
    task = Task(Case("a", "newton", 6, 24, 0.1, 1), True)
    record = run_task(task, ld.load_model("bundled:cavity_re30000"), setup)
    return pickle.dumps(from_records([record] * BATCH))


def fetch_model():
    return sum(map(len, node._Node("run")._fetch("model")))


def costs(rows, **security):
    """The CPU seconds of a row and of a model."""
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", memory_limit=0, **loopback, **security)
    with cluster, Client(cluster, security=security.get("security")) as client:
        worker = psutil.Process(*client.run(os.getpid).values())
        shared, kept, piece = SharedData(client, "run"), client.scatter(rows), os.urandom(PIECE)

        def send_rows():
            for _ in range(BATCHES):
                client.submit(bytes, kept, pure=False).result()

        def send_model():
            shared.put("model", (piece[: MODEL_BYTES - at] for at in range(0, MODEL_BYTES, PIECE)))
            assert client.submit(fetch_model, pure=False).result() == MODEL_BYTES

        def seconds(job):
            before = time.process_time() + sum(worker.cpu_times()[:2])
            job()
            return time.process_time() + sum(worker.cpu_times()[:2]) - before

        row, model = (min(seconds(job) for _ in range(3)) for job in (send_rows, send_model))
        return row / BATCH / BATCHES, model


if __name__ == "__main__":
    rows = batch_of_rows()
    with tempfile.TemporaryDirectory() as folder:
        keys = {"security": new_security(Path(folder)), "protocol": "tls"}
        for label, security in [("plain TCP", {}), ("TLS", keys)]:
            row, model = costs(rows, **security)
            print(f"{label}: {1e3 * row:.3f} ms to send a row, {model:.2f} s to send a model")
