import fcntl
import socket
from types import SimpleNamespace

import pytest

from lyapdist import lock


@pytest.fixture
def unshared(monkeypatch):
    """Machines that share no flock, and whose holders never beat. Set `host` to change machine."""
    machine = SimpleNamespace(host="first")
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(socket, "gethostname", lambda: machine.host)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.001)
    monkeypatch.setattr(lock, "MISSED_BEATS", 1)
    monkeypatch.setattr(lock.Lock, "_keep_beating", lambda self: None)
    return machine
