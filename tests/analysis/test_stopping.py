"""`fly`, `verify` and `refine` stop and go on, and leave a solution that is read-only alone."""

import itertools
import json
import shutil

import h5py
import numpy as np
import pytest

from commands import command
from lambert_hpc import InputError, Interrupted, fly, load_scenario, refine, verify
from lambert_hpc.flights import paths
from launch import TESTS, run_cli, run_script
from orbits import coasting
from small import contents, scenario_file, solve_small


def after(count):
    calls = itertools.count()
    return lambda: next(calls) >= count


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    solve_small(out := tmp_path_factory.mktemp("stopping") / "out", changes={"snapshots": 9})
    return out


def test_flights_that_stop_twice_and_go_on_with_other_ranks_are_the_same(solved, tmp_path, monkeypatch):
    whole, out = fly(solved, 6000, to=tmp_path / "whole"), tmp_path / "parts"
    monkeypatch.setattr(paths, "_BATCH_BLOCKS", 1)
    for done in "2,048", "3,072":
        with pytest.raises(Interrupted, match=f"on request, with {done} of 6,000 flights kept"):
            fly(solved, 6000, to=out, resume=True, should_stop=after(1 + (done == "2,048")))
    (checkpoint,) = out.iterdir()
    shutil.copytree(out, tmp_path / "damaged")
    done = run_cli("fly", solved, "--samples", 6000, "--out", out, "--resume", ranks=3)
    assert done.returncode == 0, done.stderr
    assert json.loads((out / "flights.json").read_text()) == whole
    assert contents(out) == contents(tmp_path / "whole")

    with h5py.File(tmp_path / "damaged" / checkpoint.name, "r+") as file:
        file["cost_km2_s"][5] += 1
    with pytest.raises(InputError, match="damaged: fly without --resume"):
        fly(solved, 6000, to=tmp_path / "damaged", resume=True)
    assert fly(solved, 6000, seed=1, to=tmp_path / "damaged", resume=True)["seed"] == 1


def test_a_verification_that_stops_after_every_stage_is_the_same(solved, tmp_path):
    before = contents(solved)
    statuses = [command("verify", solved, "--out", tmp_path / "whole", "--samples", 1000).returncode]
    while len(statuses) == 1 or statuses[-1] == 75:
        words = "--out", tmp_path / "parts", "--samples", 1000, "--resume", "--wall-limit", 1e-6
        statuses.append(command("verify", solved, *words).returncode)
    assert statuses[1:] == [75] * 8 + statuses[:1]
    assert contents(tmp_path / "parts") == contents(tmp_path / "whole")
    assert command("plot", solved, "--out", tmp_path / "figures", "--only", "convergence").returncode == 0
    assert contents(tmp_path / "figures").keys() == {"convergence.png", "convergence.pdf"}
    assert (contents(solved), len(list(solved.iterdir()))) == (before, len(before))


@pytest.mark.filterwarnings("ignore::lambert_hpc.ResultWarning")
def test_stored_checkpoints_of_version_1_are_taken_up(tmp_path):
    solution = TESTS / "fixtures/solution_v3.h5"
    for function, name in (fly, "flights_checkpoint_v1.h5"), (verify, "verification_checkpoint_v1.json"):
        with pytest.raises(Interrupted) as stop:
            function(solution, 100, to=tmp_path, wall_limit_s=1e-9)
        shutil.copy(TESTS / "fixtures" / name, str(stop.value).split("kept in ")[1].split(": ")[0])
    assert fly(solution, 100, to=tmp_path, resume=True, wall_limit_s=1e-9)["samples"] == 100
    assert verify(solution, 100, to=tmp_path, resume=True)["checks"].keys() > {"checksums"}


@pytest.mark.filterwarnings("ignore::lambert_hpc.ResultWarning")
@pytest.mark.parametrize("legs", [1, 2])
def test_a_study_that_is_stopped_gives_the_same_record(tmp_path, legs):
    small = load_scenario(scenario_file(tmp_path / "a.toml", grid=""))
    scenario, options = coasting(4500, arc="long") if legs > 1 else small, {"max_points": 48}
    asked = itertools.count()
    whole = refine(scenario, tmp_path / "whole", should_stop=lambda: next(asked) < 0, **options)
    with pytest.raises(Interrupted, match="go on with --resume"):
        refine(scenario, tmp_path / "out", should_stop=after(0.8 * next(asked)), **options)
    with pytest.raises(InputError, match="checkpoint of a grid study with another"):
        refine(scenario, tmp_path / "out", resume=True, tolerance=0.2, **options)
    for _ in range(2):
        record = refine(scenario, tmp_path / "out", resume=True, **options)
        assert len(record.get("legs", [0])) == legs
        assert [row["grid_points"] for row in record["levels"]] == [row["grid_points"] for row in whole["levels"]]
        np.testing.assert_allclose(*(own["results"]["cost_km2_s"]["extrapolated"] for own in (record, whole)), 1e-10)


def test_all_ranks_together_read_the_solution_about_once(tmp_path):
    solve_small(
        tmp_path / "out", changes={"grid": "points = [20, 68, 66]\ntime_steps = 8", "snapshots": "9\ncompact = true"}
    )
    script = """
        import sys
        from mpi4py import MPI
        from lambert_hpc.analysis.access import shared_solution
        from lambert_hpc.flights.paths import Flight
        from lambert_hpc.solution.spread import spread_for_flights
        import numpy as np

        def read():
            return int(open("/proc/self/io").read().split()[1])

        comm = MPI.COMM_WORLD
        with shared_solution(sys.argv[1], comm) as solution, shared_solution(sys.argv[1], comm) as other:
            blocks = range(comm.rank, comm.rank + 1)
            expected, before = Flight(other.legs, 4096, 0, comm=comm).fly(blocks), read()
            with spread_for_flights(solution.legs, comm):
                found = Flight(solution.legs, 4096, 0, comm=comm).fly(blocks)
            assert comm.allreduce(read() - before) < 1.3 * solution.path.stat().st_size
            assert np.array_equal(found.position_km, expected.position_km)
    """
    done = run_script(script, tmp_path / "out", ranks=3)
    assert done.returncode == 0, done.stderr
