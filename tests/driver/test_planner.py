from types import SimpleNamespace

import numpy as np
import pytest

from lambert_hpc import (
    Gaussian,
    GridSettings,
    Mixture,
    Scenario,
    SolverSettings,
    UniformBox,
    UntrustedResult,
    load_scenario,
)
from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.pde.steepness import steepness
from problems import FREE_SPACE, TARGET_KM, planner_for, reference, solve_alone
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


def test_there_is_one_fallback_and_no_way_back(tmp_path):
    planner = planner_for(load_scenario(scenario_file(tmp_path / "a.toml", method="auto")))
    first = planner.first()
    second = planner.after(first, Unresolved("it stalls", "refine"))
    assert (first.engine.name, second.engine.name) == ("pde", "green")
    with pytest.raises(Unresolved, match=r"The PDE: it stalls: refine\. The Green's function: it misses$"):
        planner.after(second, Unresolved("it misses"))


@pytest.mark.parametrize(
    ("case", "changes", "engine", "reason"),
    [
        ("curtis_eps100", {}, "pde", "first choice"),
        ("curtis_eps30", {}, "green", "e-folds in a sigma"),
        ("split_eps0.2", {}, "pde", "first choice"),
        ("split_eps0.05", {}, "green", "e-folds in a sigma"),
        ("split_eps0.05", {"points": 40}, "pde", "first choice"),
        (
            "split_eps1",
            {"target": Mixture([1, 1], [Gaussian(TARGET_KM + d, sigma_km=3) for d in (-25, 25)])},
            "green",
            "",
        ),
    ],
)
def test_the_problem_alone_chooses_the_engine_and_the_grids(case, changes, engine, reason):
    plans = [planner_for(reference(case, **changes), SimpleNamespace(size=ranks)).first() for ranks in (1, 3, 64)]
    assert {plan.engine.name for plan in plans} == {engine}
    assert reason in plans[0].reason
    assert len({tuple(map(str, plan.levels)) for plan in plans}) == 1


def test_the_steepness_between_shapes_is_that_of_the_map_between_their_quantiles():
    """In free space p has the slope (x - T(x)) / t, and the map from a Gaussian to a box has a known distance."""
    scenario = Scenario(1.0, 1e-4, Gaussian([0, 0, 0], sigma_km=[1, 2, 3]), UniformBox([9, 0, 0], 3**0.5), FREE_SPACE)
    frame = frame_for(scenario)
    expected = np.linalg.norm([1, 2, 3]) * np.sqrt(2 - 2 * np.sqrt(3 / np.pi)) / 2e-4
    assert steepness(Problem(scenario, frame, None, False), frame) == pytest.approx(expected, rel=0.1)
