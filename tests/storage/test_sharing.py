"""A second node that remembers which file a name led to, as a client of NFS does, spoils nothing."""

import shutil

import pytest

from launch import TESTS, run, run_script
from small import scenario_file

SCRIPT = """
import ctypes, itertools, sys, zlib
from dataclasses import replace
from pathlib import Path
import h5py, pytest
from mpi4py import MPI
from lambert_hpc import InputError, Interrupted, load_scenario, solve
from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.storage import sharing

comm, library, scenario, out = MPI.COMM_WORLD, ctypes.CDLL(sys.argv[1]), load_scenario(sys.argv[2]), Path(sys.argv[3])
if comm.rank:
    library.remember(bytes(out))
waits = []
sharing.time = type("Clock", (), {"sleep": lambda seconds: (waits.append(seconds), library.forget())})

# Each run writes several checkpoints, and the later ones read one that has replaced another.
for resume in (False, True, True):
    polls = itertools.count()
    with pytest.raises(Interrupted):
        solve(scenario, out, resume=resume, should_stop=lambda: next(polls) > 45)
summary, whole = solve(scenario, out, resume=True), solve(scenario)
assert summary["resumed_from_iteration"] >= 6 and waits
assert summary["cost_km2_s"] == pytest.approx(whole["cost_km2_s"], rel=1e-13)

with shared_solution(out, comm) as solution:
    for seed in (1, 2):
        fly(solution, 2048, seed, steps=8, times=3)
for name in ("flights.h5", "flights.previous.h5") if comm.rank == 0 else ():
    with h5py.File(out / name) as file:
        assert file["position_km"][()].all()
        assert zlib.crc32(file["position_km"][()]) == file["position_km"].attrs["crc32"]

solve(replace(scenario, epsilon_km2_s=0.2), out, overwrite=True)
sleep, sharing.time.sleep = sharing.time.sleep, lambda seconds: None
with pytest.raises(InputError, match="not the same file on every rank"), shared_solution(out, comm):
    pass
sharing.time.sleep = sleep
with shared_solution(out, comm) as solution:
    assert solution.epsilon_km2_s == 0.2
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_checkpoints_flights_and_readers_survive_stale_names(tmp_path):
    library = tmp_path / "names.so"
    assert run(["cc", "-shared", "-fPIC", TESTS / "remembered_names.c", "-o", library]).returncode == 0
    scenario = scenario_file(tmp_path / "a.toml", interval_s=0)
    done = run_script(SCRIPT, library, scenario, tmp_path / "out", ranks=2, env={"LD_PRELOAD": library})
    assert done.returncode == 0, done.stderr
