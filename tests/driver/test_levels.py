import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
from mpi4py import MPI

from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.grids.decomposition import process_grid
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.scenario.load import load_grid
from lambert_hpc.storage.files import plain
from lambert_hpc.transfer.solve import run
from launch import ROOT
from problems import planner_for, reference


@pytest.mark.parametrize(("mesh", "ranks"), [("laptop", 4), ("workstation", 24), ("node", 128), ("cluster", 4096)])
def test_each_mesh_has_a_grid_sequence_for_its_machine(mesh, ranks):
    grid = load_grid(ROOT / "meshes" / f"{mesh}.toml")
    scenario = replace(reference("curtis_eps100"), grid=grid)
    plan = planner_for(scenario, comm=SimpleNamespace(size=ranks)).first()
    assert (plan.levels[-1].box.points, plan.levels[-1].time_steps) == (grid.points, grid.time_steps)
    assert [level.candidate for level in plan.levels] == [False] * (len(plan.levels) - 1) + [True]
    for coarse, fine in itertools.pairwise(level.box for level in plan.levels):
        assert 2 < fine.size / coarse.size < 17
        assert math.prod(process_grid(coarse.points, ranks)) > min(ranks, coarse.size / 64) / 2
    for record in (plain(level.record()) for level in plan.levels):
        assert plain(Level.from_record(record).record()) == record


@pytest.mark.parametrize("points", [None, 32])
def test_the_error_in_time_is_measured_again_after_a_failed_level(points):
    class Stumbling(PdeEngine):
        def discretise(self, level, warm_start, on_step):
            if (level.box.points[0], level.time_steps) == (16, 32):
                raise Unresolved("it stumbles")
            return super().discretise(level, warm_start, on_step)

    scenario = reference("curtis_eps100", points, method="pde")
    summary = run(scenario, None, MPI.COMM_SELF, Reporter(), engines=[Stumbling])
    assert summary["grid_points"] == [32] * 3
    assert 0 < summary["diagnostics"]["error_share"] < 1
