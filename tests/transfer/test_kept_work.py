"""A route that is refused destroys nothing, and its finished legs serve the next run."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    GridSettings,
    InputError,
    Interrupted,
    Mixture,
    OutputSettings,
    SolverSettings,
    UntrustedResult,
    solve,
)
from lambert_hpc.storage import files
from orbits import coasting

ROUTE = coasting(4300, grid=GridSettings(16, 12), output=OutputSettings(5))


def stored(scenario, folder, **options):
    return solve(scenario, folder, comm=MPI.COMM_SELF, **options)


def everything_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def half_done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half_done")
    with pytest.raises(Interrupted):
        stored(ROUTE, folder, should_stop=(folder / "checkpoint.legs/1").exists)
    return folder


@pytest.fixture
def out(half_done, tmp_path):
    return shutil.copytree(half_done, tmp_path / "out")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"grid": GridSettings(1200, 12)}, InputError, "leg 1 of 2: .*too large"),
        ({"grid": GridSettings(8, 2, half_width_sigmas=2), "solver": SolverSettings("pde")}, UntrustedResult, "leg 1"),
    ],
)
def test_a_refused_route_leaves_the_checkpoint_that_it_may_overwrite(half_done, out, changes, error, message):
    with pytest.raises(error, match=message):
        stored(replace(ROUTE, **changes), out, overwrite=True)
    (out / "summary.json").unlink(missing_ok=True)
    assert everything_in(out) == everything_in(half_done)


def test_a_route_needs_room_for_all_its_legs_twice_before_it_begins(half_done, tmp_path, monkeypatch):
    leg_bytes = (half_done / "checkpoint.legs/0/solution.h5").stat().st_size
    usage = shutil.disk_usage(tmp_path)._replace(free=3 * leg_bytes)
    monkeypatch.setattr(files.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match="disk is too full"):
        stored(ROUTE, tmp_path / "out", should_stop=lambda: pytest.fail("it began"))
    assert not (tmp_path / "out").exists()


def test_the_legs_before_one_that_fails_are_kept_for_the_change_that_it_advises(tmp_path):
    lobes = [Gaussian(np.add(ROUTE.target.mean_km, [side, 0, 0]), sigma_km=[0.05, 0.3, 0.3]) for side in (-0.4, 0.4)]
    scenario = replace(ROUTE, target=Mixture([1, 1], lobes), solver=SolverSettings("pde", accuracy=10))
    with pytest.raises(UntrustedResult, match=r'leg 2 of 2: .*method = "auto". The 1 before it is kept for --resume'):
        stored(scenario, tmp_path)
    summary = stored(replace(scenario, solver=SolverSettings(accuracy=10)), tmp_path, resume=True)
    assert [leg["method"] for leg in summary["legs"]] == ["pde", "green"]
    assert summary["resumed_from_iteration"] == summary["legs"][0]["iterations"]
    assert summary["warnings"][0].startswith("leg 2: [grid] points is not used")


def test_legs_that_all_took_the_pde_resume_with_that_method_named(out):
    by_pde = replace(ROUTE, solver=SolverSettings("pde"))
    assert stored(by_pde, out, resume=True)["resumed_from_iteration"] > 0
    assert stored(by_pde, out, resume=True)["method"] == "pde"


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"output": OutputSettings(7)}, r"\[output\] snapshots = 5"),
        ({"output": OutputSettings(5, compact=True)}, r"\[output\] compact = false"),
        ({"solver": SolverSettings(tolerance=1e-8)}, r"\[solver\] tolerance = 1e-05"),
        ({"solver": SolverSettings("green")}, 'the method "pde"'),
    ],
)
def test_a_setting_that_the_finished_legs_lack_is_refused_by_name(half_done, out, changes, name):
    with pytest.raises(InputError, match=f"a checkpoint of {name}"):
        stored(replace(ROUTE, **changes), out, resume=True)
    assert everything_in(out) == everything_in(half_done)
