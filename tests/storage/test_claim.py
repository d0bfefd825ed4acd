import ctypes
import os
import signal
import sys
import time

import pytest

from lambert_hpc import InputError
from lambert_hpc.storage import claim
from launch import Job, descendants

HOLD = """
import pathlib, sys, time
from lambert_hpc.storage.claim import Claim
print(flush=True)
while not pathlib.Path(sys.argv[1], "go").exists():
    time.sleep(0.001)
try:
    Claim(pathlib.Path(sys.argv[1]))
except ValueError:
    print("refused", flush=True)
else:
    print("held", flush=True)
    time.sleep(100)
"""
ELSEWHERE = ".running.node7.example.0123456789ab.4242.1.99"


def contender(folder):
    job = Job([sys.executable, "-c", HOLD, folder])
    job.stdout.readline()
    return job


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_S", 0.02)
    monkeypatch.setattr(claim, "SILENCE_S", 0.2)


def test_a_living_job_keeps_its_folder_and_a_zombie_does_not(tmp_path):
    (tmp_path / "go").touch()
    with contender(tmp_path) as job:
        assert job.stdout.readline() == "held\n"
        with pytest.raises(InputError, match=f"another job is using .*process {job.pid} "):
            claim.Claim(tmp_path)
        os.kill(job.pid, 9)
        os.waitid(os.P_PID, job.pid, os.WEXITED | os.WNOWAIT)
        claim.Claim(tmp_path).release()
    assert [path.name for path in tmp_path.iterdir()] == ["go"]


def test_of_jobs_that_start_together_one_gets_the_folder(tmp_path):
    with contender(tmp_path) as first, contender(tmp_path) as second, contender(tmp_path) as third:
        (tmp_path / "go").touch()
        assert sorted(job.stdout.readline() for job in (first, second, third)) == ["held\n", "refused\n", "refused\n"]


def test_a_process_that_only_has_the_dead_jobs_id_is_not_taken_for_it(tmp_path):
    held = claim.Claim(tmp_path)
    (mark,) = tmp_path.iterdir()
    mark.rename(mark.with_suffix(".1"))
    held.release()
    claim.Claim(tmp_path).release()
    assert not any(tmp_path.iterdir())


@pytest.mark.usefixtures("quick")
def test_a_job_on_another_machine_is_known_by_its_heartbeat(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(claim.socket, "gethostname", lambda: "node7.example")
        held = claim.Claim(tmp_path)
        patch.setattr(claim.socket, "gethostname", lambda: "node8.example")
        patch.setattr(claim, "SILENCE_S", 60)
        with pytest.raises(InputError, match=r"on node7\.example"):
            claim.Claim(tmp_path)
    held.release()
    (tmp_path / ELSEWHERE).touch()
    claim.Claim(tmp_path).release()
    assert not any(tmp_path.iterdir())


@pytest.mark.usefixtures("quick")
def test_a_suspended_job_on_another_machine_keeps_its_folder(tmp_path, monkeypatch):
    (tmp_path / "go").touch()
    monkeypatch.setattr(claim.socket, "gethostname", lambda: "node8.example")
    with contender(tmp_path) as job:
        assert job.stdout.readline() == "held\n"
        for pid in (job.pid, *descendants(job.pid)):
            os.kill(pid, signal.SIGSTOP)
        with pytest.raises(InputError, match="another job is using"):
            claim.Claim(tmp_path)


@pytest.mark.usefixtures("quick")
def test_the_mark_is_touched_during_a_call_that_holds_the_interpreter(tmp_path):
    held = claim.Claim(tmp_path)
    (mark,) = tmp_path.iterdir()
    os.utime(mark, (0, 0))
    switch_interval_s = sys.getswitchinterval()
    sys.setswitchinterval(1e3)
    library, status = ctypes.PyDLL(None), ctypes.create_string_buffer(256)  # Its calls keep the interpreter's lock.
    library.statx(0, bytes(mark), 0, 0x40, status)
    before = status.raw
    for _ in range(3000):
        if status.raw == before:
            library.usleep(10_000)
            library.statx(0, bytes(mark), 0, 0x40, status)
    sys.setswitchinterval(switch_interval_s)
    assert status.raw != before
    held.release()


@pytest.mark.usefixtures("quick")
def test_without_locks_a_wrong_clock_does_not_end_a_living_job(tmp_path, monkeypatch):
    monkeypatch.setattr(claim.fcntl, "flock", lambda *_: os.close(-1))
    held = claim.Claim(tmp_path)
    monkeypatch.setattr(claim.socket, "gethostname", lambda: "node8.example")
    monkeypatch.setattr(claim.time, "time", lambda now=time.time: now() + 86400)
    monkeypatch.setattr(claim, "SILENCE_S", 60)
    with pytest.raises(InputError, match="another job is using"):
        claim.Claim(tmp_path)
    held.release()


def test_a_long_silence_needs_no_watching(tmp_path, monkeypatch):
    monkeypatch.setattr(claim.time, "sleep", lambda _: pytest.fail("it waited"))
    (tmp_path / ELSEWHERE).touch()
    os.utime(tmp_path / ELSEWHERE, (time.time() - 3600,) * 2)
    claim.Claim(tmp_path).release()


def test_a_job_that_was_taken_for_dead_finds_out(tmp_path):
    held = claim.Claim(tmp_path)
    held.confirm()
    next(tmp_path.iterdir()).unlink()
    with pytest.raises(InputError, match="taken over"):
        held.confirm()
    held.release()
