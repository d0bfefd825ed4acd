"""When a grid sequence gives up, and what it then advises."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, Scenario, UntrustedResult, solve
from lambert_hpc.bridge.checks import LOST_MASS, Check, Checklist
from lambert_hpc.bridge.failures import Remedy, Stall, Unresolved
from lambert_hpc.driver.patience import Patience
from lambert_hpc.driver.state import SolverState
from problems import planner_for

SKIMMING = Scenario(
    1432,
    0.3,
    Gaussian([7400, 0, 0], np.diag([630.0, 2700, 900])),
    Gaussian([-2531, 6954, 0], np.diag([900.0, 1800, 540])),
)


def levels_tried(limit, failure, lost_mass):
    """How many of the 8 levels are tried if each fails. The first two are no candidates, and the fourth is slow."""
    state = SolverState(planner_for(SKIMMING).first())
    patience = Patience(state, limit)
    while not patience.final(failure, {"lost_mass": lost_mass(state.index)}):
        state.index += 1
    return state.index + 1


@pytest.mark.parametrize(
    ("lost_mass", "tried"),
    [
        (lambda n: 0.008 * 0.8**n, 3),
        (lambda n: math.nan, 3),
        (lambda n: 0.001 * 0.9**n, 3),
        (lambda n: 0.1 * 0.2**n, 7),
    ],
)
def test_the_only_engine_goes_on_while_finer_grids_may_keep_the_mass(lost_mass, tried):
    assert levels_tried(math.inf, LOST_MASS.failure(1.0), lost_mass) == tried


@pytest.mark.parametrize(("failure", "tried"), [(Stall("it stalls"), 2), (Unresolved("it is coarse"), 4)])
def test_a_stall_counts_even_on_a_coarse_level(failure, tried):
    assert levels_tried(1, failure, lambda n: 0) == tried


def test_only_an_incurable_figure_far_past_its_limit_is_foreseen_to_fail():
    checklist = Checklist([LOST_MASS, Check("contact", 1e-3, "{:g} touches", remedy=Remedy.OTHER_ENGINE)])
    checklist.foresee({"contact": 2e-3, "lost_mass": 100 * LOST_MASS.limit})
    with pytest.raises(Unresolved, match=r"0\.004 touches"):
        checklist.foresee({"contact": 4e-3})


@pytest.mark.parametrize("epsilon_km2_s", [1e-4, 0.009])
def test_a_skimming_cloud_with_little_noise_is_refused_before_any_sweep_and_the_advice_works(epsilon_km2_s):
    with pytest.raises(UntrustedResult, match="e-folds where the ends' arcs lead into the Earth") as refusal:
        planner_for(replace(SKIMMING, epsilon_km2_s=epsilon_km2_s)).first()
    advised = float(re.search(r"raise epsilon_km2_s to ([^,]+),", str(refusal.value))[1])
    assert solve(replace(SKIMMING, epsilon_km2_s=advised), comm=MPI.COMM_SELF)["status"] == "converged"
