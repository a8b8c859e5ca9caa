import fcntl
import itertools
import os
import random
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from stalls import stalled_at

import lyapdist as ld
from lyapdist import lock
from lyapdist.lock import Lock, read_holder


def refuse(holder):
    raise TimeoutError(holder)


@pytest.fixture(autouse=True)
def quick_heart(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)


def test_a_live_holder_is_refused_and_a_dead_one_is_not(tmp_path):
    hold = (
        "import pathlib, sys; from lyapdist.lock import Lock;"
        "Lock(pathlib.Path(sys.argv[1]), print).__enter__(); print(flush=True); sys.stdin.read()"
    )
    path, pipes = tmp_path / "lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(TimeoutError, match=f"process {other.pid}"), Lock(path, refuse):
            pass
        other.kill()
    assert not read_holder(path).seems_alive()
    with Lock(path, refuse):
        assert read_holder(path).seems_alive()


def test_machines_that_share_no_flock_still_take_turns(tmp_path, monkeypatch):
    machine, together, inside = threading.local(), threading.Barrier(4), []
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 1.0)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(socket, "gethostname", lambda: machine.name)

    def build(name):
        machine.name = name
        together.wait()
        with Lock(tmp_path / "lock", lambda holder: None):
            inside.append(name)
            time.sleep(0.05)
            return inside.pop(0) == name and not inside

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(build, "abcd"))


def test_a_beating_holder_of_our_host_name_is_not_evicted(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.3)
    monkeypatch.setattr(lock.Holder, "seems_alive", lambda _: False)  # as in another container
    with Lock(tmp_path / "lock", refuse) as first:
        with pytest.raises(TimeoutError), Lock(tmp_path / "lock", refuse):
            pass
        first.check()


def held_by(path, stack):
    """The lock, or None if it is refused."""
    with suppress(TimeoutError):
        return stack.enter_context(Lock(path, refuse))


def holds(taken):
    with suppress(ld.LyapdistError):
        return taken is not None and taken.check() is None
    return False


@pytest.mark.parametrize("before", ["never taken", "released", "killed"])
@pytest.mark.parametrize("rival", ["stays", "leaves and a third stays"])
def test_a_rival_between_any_two_steps_never_gets_in_too(tmp_path, monkeypatch, before, rival):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.001)
    monkeypatch.setattr(lock.Lock, "_keep_beating", lambda self: None)
    for step in itertools.count():
        path, rivals = tmp_path / f"lock{step}", []
        if before != "never taken":
            with Lock(path, refuse):
                pass
        if before == "killed":
            lock._held_folder(path).mkdir()
            (lock._held_folder(path) / f"{socket.gethostname()},{os.getpid()},0,0,dead").touch()
        with ExitStack() as stack:

            def interrupt(path=path, rivals=rivals, stack=stack):
                if rival != "stays":
                    with ExitStack() as visit:
                        held_by(path, visit)
                rivals.append(held_by(path, stack))

            with stalled_at(step, interrupt):
                first = held_by(path, stack)
            if not rivals:
                break
            assert [first, rivals[0]].count(None) == 1, step
            assert holds(first or rivals[0])
    assert step >= 6


@pytest.mark.parametrize("late", ["check", "__exit__"])
def test_a_holder_that_wakes_after_its_eviction_cannot_harm_the_next(tmp_path, unshared, late):
    path = tmp_path / "lock"
    stalled = Lock(path, refuse).__enter__()
    unshared.host = "second"
    with Lock(path, refuse) as successor:
        with suppress(ld.LyapdistError):
            getattr(stalled, late)()
        assert holds(successor) and not holds(stalled)
        with pytest.raises(TimeoutError, match="on second"), Lock(path, refuse):
            pass


def test_a_holder_that_beats_at_the_last_moment_keeps_the_lock(tmp_path, unshared):
    kept_after_a_beat = []
    for step in itertools.count():
        unshared.host, path, beats = "first", tmp_path / f"lock{step}", []
        with Lock(path, refuse) as slow, ExitStack() as stack:
            unshared.host = "second"
            with stalled_at(step, lambda slow=slow, beats=beats: beats.append(holds(slow))):
                second = held_by(path, stack)
            if not beats:
                break
            assert holds(slow) != holds(second), step
            if beats[0]:
                kept_after_a_beat.append(holds(slow))
    assert kept_after_a_beat[-1] and len(kept_after_a_beat) < step


def test_a_rename_whose_reply_is_lost_still_counts(tmp_path, monkeypatch):
    def rename_twice(source, target, rename=os.rename):
        rename(source, target)
        rename(source, target)

    monkeypatch.setattr(os, "rename", rename_twice)
    with Lock(tmp_path / "lock", refuse) as taken:
        assert holds(taken)
    assert read_holder(tmp_path / "lock") is None


CONTENDER = """
import fcntl, os, pathlib, socket, sys, time
from lyapdist import lock
folder, host = pathlib.Path(sys.argv[1]), sys.argv[2]
fcntl.flock, socket.gethostname, lock.HEARTBEAT_SECONDS = lambda *_: None, lambda: host, 0.05
log = os.open(folder / "log", os.O_WRONLY | os.O_APPEND)
while True:
    with lock.Lock(folder / "lock", lambda holder: None) as taken:
        os.write(log, b"+")
        size = os.fstat(log).st_size
        time.sleep(0.004)
        if os.fstat(log).st_size != size:
            taken.check()  # raises if this one was stalled for so long that it lost the lock
            os.write(log, b"!")
    time.sleep(0.004)
"""


@pytest.mark.slow
def test_a_thousand_takes_with_random_kills_never_overlap(tmp_path):
    def start(host):
        return subprocess.Popen([sys.executable, "-c", CONTENDER, tmp_path, host])

    log, hosts, chance = tmp_path / "log", "aabc", random.Random(0)
    log.touch()
    contenders, killed_holders = [start(host) for host in hosts], 0
    try:
        while log.stat().st_size < 1000 or killed_holders < 15:
            time.sleep(chance.uniform(0, 0.8))
            holder = read_holder(tmp_path / "lock")
            pids = [contender.pid for contender in contenders]
            is_holder = holder is not None and holder.pid in pids
            victim = pids.index(holder.pid) if is_holder else chance.randrange(len(hosts))
            contenders[victim].kill()
            contenders[victim].wait()
            contenders[victim] = start(hosts[victim])
            killed_holders += is_holder
    finally:
        for contender in contenders:
            contender.kill()
            contender.wait()
    assert set(log.read_text()) == {"+"}
