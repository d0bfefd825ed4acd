from dataclasses import replace

import pytest

from lambert_hpc import GridSettings, InputError, SolverSettings, UntrustedResult, load_scenario
from lambert_hpc.bench.families import random_transfer
from lambert_hpc.bridge.failures import Unresolved
from problems import planner_for, reference, solve_alone
from small import scenario_file, solve_small, summary_in


def test_when_both_engines_fail_each_gives_its_reason(tmp_path):
    """The PDE's grid is too coarse, and the Green's function's box too small for its snapshots."""
    changes = {"method": "auto", "epsilon": 1, "grid": "points = 8\nhalf_width_sigmas = 1.5"}
    with pytest.raises(UntrustedResult, match=r"no engine.*The PDE: on 8 x 8 x 8.*The Green's function: \w+"):
        solve_small(tmp_path / "out", changes=changes)
    summary = summary_in(tmp_path / "out")
    assert (summary["status"], summary["cost_km2_s"], summary["time_steps"]) == ("unresolved", None, 2)


def test_the_coarse_levels_of_a_wide_box_do_not_take_a_given_grid_from_the_pde():
    """Both 15 and 22 points are too few for 7 sigmas here."""
    scenario = reference("curtis_eps100", grid=GridSettings(44, 64, half_width_sigmas=7), solver=SolverSettings())
    assert solve_alone(scenario)["method"] == "pde"


def test_a_second_engine_that_is_beyond_the_job_is_a_reason_too(tmp_path):
    def refuse(plan):
        if plan.earlier:
            raise InputError("it lacks memory")
        return plan

    planner = planner_for(load_scenario(scenario_file(tmp_path / "a.toml", method="auto")), refuse)
    with pytest.raises(Unresolved, match=r"The PDE: it stalls: refine\. The Green's function: it lacks memory"):
        planner.after(planner.first(), Unresolved("it stalls", "refine"))


def test_the_pde_gives_way_at_once_only_if_it_would_be_much_slower():
    fine, plain = replace(random_transfer("banana", 53), epsilon_km2_s=0.1), random_transfer("shapes", 16)
    plans = [planner_for(scenario).first() for scenario in (fine, plain)]
    assert [plan.engine.name for plan in plans] == ["green", "pde"]
    assert "would be slower" in plans[0].reason
