"""The clusters that lyapdist starts: who may connect, and what they leave behind."""

import os
import signal
import ssl
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import mock_scheduler as mock
import psutil
import pytest
from distributed import Client, Security
from distributed.comm import connect
from study_helpers import wait_until

from lyapdist.clusters import Placement, child_environment
from lyapdist.clusters.cluster import new_security
from lyapdist.clusters.signals import deferred_stop

PROFILE = 'scheduler = "slurm"\nhost = "127.0.0.1"\ncores = 1\nmemory = "1GB"\nwalltime = "1h"'


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def is_admitted(client, address, ssl_context, seconds=0.3):
    async def ask():
        comm = await connect(address, timeout=seconds, ssl_context=ssl_context)
        await comm.write({"op": "identity"})
        answer = await comm.read()
        await comm.close()
        return "type" in answer

    try:
        return client.sync(ask)
    except (OSError, TimeoutError):
        return False


@pytest.mark.parametrize("where", ["local", "batch"])
def test_only_the_holder_of_a_private_key_is_admitted(where, tmp_path, monkeypatch):
    mock.install(tmp_path / "site", runs=True)
    monkeypatch.setenv("PATH", f"{tmp_path / 'site'}{os.pathsep}{os.environ['PATH']}")
    (profile := tmp_path / "slurm.toml").write_text(PROFILE)
    placement = Placement(workers=1) if where == "local" else Placement(cluster=profile)
    with placement.start(tmp_path / "logs", print) as cluster:
        (worker,) = wait_until(cluster.workers)
        (key,) = tmp_path.rglob("key.pem")
        assert (key.stat().st_mode & 0o777, key.parents[1].stat().st_mode & 0o777) == (0o600, 0o700)
        process = psutil.Process(cluster.client.run(os.getpid)[worker])
        shown = " ".join([*process.cmdline(), *process.parent().cmdline()])
        assert str(key) in shown and key.read_text().splitlines()[1] not in shown

        own = cluster.client.security.get_connection_args("client")["ssl_context"]
        stranger = Security.temporary().get_connection_args("client")["ssl_context"]
        keyless = ssl.create_default_context()
        for trusting in (stranger, keyless):  # so that it is our side that refuses
            trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        for address in (cluster.address, worker):
            assert is_admitted(cluster.client, address, own, seconds=30)
            assert not is_admitted(cluster.client, address, stranger)
            assert not is_admitted(cluster.client, address, keyless)
            assert not is_admitted(cluster.client, address.replace("tls:", "tcp:"), None)
        page = cluster.dashboard_link.replace("status", "json/identity.json")
        with pytest.raises(OSError, match="404"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page)
    assert not list(tmp_path.rglob("lyapdist-*"))


def test_each_key_is_new(tmp_path):
    keys = [new_security(Path(tempfile.mkdtemp())).tls_worker_key for _ in range(2)]
    assert Path(keys[0]).read_text() != Path(keys[1]).read_text()


@pytest.mark.slow
def test_a_frozen_local_worker_is_replaced(tmp_path):
    with Placement(workers=1).start(tmp_path, print) as cluster:
        (first,) = wait_until(cluster.workers)
        os.kill(cluster.client.run(os.getpid)[first], signal.SIGSTOP)
        assert cluster.replace(first)
        wait_until(lambda: cluster.workers().keys() - {first})
        assert first not in cluster.workers()


def test_a_second_ctrl_c_lets_the_cluster_close_and_a_killed_ones_key_goes(tmp_path, monkeypatch):
    def interrupted(client, *arguments, close=Client._close, **options):
        os.kill(os.getpid(), signal.SIGINT)
        return close(client, *arguments, **options)

    killed = "import os, pathlib, sys; from lyapdist.scratch import scratch_folder\n"
    killed += "with scratch_folder(pathlib.Path(sys.argv[1])): os.kill(os.getpid(), 9)"
    subprocess.run([sys.executable, "-c", killed, tmp_path])
    assert list(tmp_path.glob("lyapdist-*"))
    monkeypatch.setattr("lyapdist.lock.HEARTBEAT_SECONDS", 0.01)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with (
        monkeypatch.context() as patch,
        pytest.raises(KeyboardInterrupt),
        deferred_stop(),
        Placement(workers=1).start(tmp_path, print) as cluster,
    ):
        patch.setattr(Client, "_close", interrupted)
        signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)
    assert cluster.client.status == "closed" and not list(tmp_path.glob("lyapdist-*"))


def test_a_slot_does_not_inherit_the_nannys_trimming(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert "MALLOC_TRIM_THRESHOLD_" not in child_environment()
