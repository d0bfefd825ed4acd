import itertools
from dataclasses import replace
from types import SimpleNamespace

import pytest

from lambert_hpc.bridge.level import Level
from lambert_hpc.grids.decomposition import process_grid
from lambert_hpc.results.files import plain
from lambert_hpc.scenario.load import load_grid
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
        assert 2 < fine.size / coarse.size <= 16
        assert min(process_grid(coarse.points, ranks)) > (ranks >= 8)
    for record in (plain(level.record()) for level in plan.levels):
        assert plain(Level.from_record(record).record()) == record
