"""When the loop goes on to a finer level after a failure, when it gives up, and what it then advises."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

from lambert_hpc import Gaussian, Scenario, UntrustedResult
from lambert_hpc.bridge.checks import FACE_MASS, LOST_MASS, MASS_ERROR, Check, Checklist
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.driver.refinement import may_refine
from lambert_hpc.driver.state import SolverState
from problems import planner_for, solve_alone

SKIMMING = Scenario(
    1432,
    0.3,
    Gaussian([7400, 0, 0], np.diag([630.0, 2700, 900])),
    Gaussian([-2531, 6954, 0], np.diag([900.0, 1800, 540])),
)


@pytest.mark.parametrize(
    ("failure", "tried"),
    [
        (lambda n: LOST_MASS.failure(0.008 * 0.8**n), 3),
        (lambda n: LOST_MASS.failure(math.nan), 3),
        (lambda n: Unresolved("it breaks down"), 3),
        (lambda n: LOST_MASS.failure(0.1 * 0.2**n), 8),
        (lambda n: (LOST_MASS if n < 2 else MASS_ERROR).failure(0.01), 4),
        (lambda n: FACE_MASS.failure(0.01), 1),
    ],
)
def test_finer_levels_are_tried_while_the_figure_halves(failure, tried):
    """There are 8 levels, of which the first two are no candidates."""
    state = SolverState(planner_for(SKIMMING).first())
    while may_refine(state, failure(state.index)):
        state.advance(failure(state.index))
    assert state.index + 1 == tried


def test_only_an_incurable_figure_far_past_its_limit_is_foreseen_to_fail():
    checklist = Checklist([LOST_MASS, Check("contact", 1e-3, "{:g} touches", remedy=Remedy.OTHER_ENGINE)])
    checklist.foresee({"contact": 2e-3, "lost_mass": 100 * LOST_MASS.limit})
    with pytest.raises(Unresolved, match=r"0\.004 touches"):
        checklist.foresee({"contact": 4e-3})


def test_a_skimming_cloud_with_little_noise_is_refused_before_any_sweep_and_the_advice_works():
    advice = set()
    for epsilon_km2_s in (1e-4, 0.009):
        with pytest.raises(UntrustedResult, match="e-folds where the ends' arcs lead into the Earth") as refusal:
            planner_for(replace(SKIMMING, epsilon_km2_s=epsilon_km2_s)).first()
        advice.add(float(re.search(r"raise epsilon_km2_s to ([^,]+),", str(refusal.value))[1]))
    for advised in advice:
        assert solve_alone(replace(SKIMMING, epsilon_km2_s=advised))["status"] == "converged"
