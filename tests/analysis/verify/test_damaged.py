"""Damage is caught by the physics, and not only by a label that disagrees."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import damage
from lambert_hpc import open_solution
from lambert_hpc.analysis.verify.mass import mass_checks
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import take_survey
from lambert_hpc.storage import layout

PATH_INTEGRALS = {"feynman_kac_backward", "feynman_kac_forward"}


@pytest.mark.parametrize(
    ("field", "with_density", "caught_by"),
    [(layout.FORWARD, False, {"factor_product"}), (layout.BACKWARD, True, {"mass", "endpoint_densities"})],
)
def test_one_factor_scaled_by_a_hundredth(field, with_density, caught_by, small, verdicts):
    damage.scale_factor(folder := small("metres"), field, 1.01, with_density)
    assert verdicts(folder)["fail"] == caught_by


def test_the_last_bit_of_one_value_in_a_far_corner(small, verdicts):
    with h5py.File((folder := small("no_noise")) / layout.SOLUTION, "r+") as file:
        file[layout.dataset(7, layout.POSITION)][-1, -1, -1, 2] *= 1 + 2**-52
    assert verdicts(folder)["fail"] == {"checksums"}


@pytest.mark.parametrize("name", ["metres", "no_noise"])
@pytest.mark.parametrize("end", [0, 12])
def test_an_end_that_is_one_cell_off_under_either_engine(name, end, small):
    for n, (fields, _, _) in enumerate(damage.snapshots(folder := small(name))):
        if n == end:
            fields[layout.DENSITY][...] = np.roll(fields[layout.DENSITY], 1, axis=2)
    with open_solution(folder) as solution, np.errstate(all="ignore"):
        subject = Subject(solution.legs[0])
        checks = mass_checks(subject, take_survey(subject, MPI.COMM_SELF), MPI.COMM_SELF)
    assert {check.name for check in checks if check.verdict == "fail"} >= {"endpoint_moments", "endpoint_densities"}


def test_a_gauge_that_changes_on_the_way(small, verdicts):
    """The product of the factors, the density, the velocity and both ends all stay as they were."""
    for n, (fields, _, _) in enumerate(damage.snapshots(folder := small("fixed"))):
        if n == 5:
            fields[layout.BACKWARD][...] += 4000
            fields[layout.FORWARD][...] -= 4000
    assert verdicts(folder, ["flight", "residual"])["fail"] >= PATH_INTEGRALS


def test_the_solution_of_another_epsilon(small, verdicts):
    damage.claim_epsilon(folder := small("metres"), 1.3)
    assert verdicts(folder, ["flight"])["fail"] >= {"problem_statement", "fokker_planck_residual", *PATH_INTEGRALS}


def test_another_epsilon_with_every_field_derived_anew(small, verdicts):
    damage.claim_epsilon(folder := small("fixed"), 2)
    damage.rebuild_frame(folder, "epsilon_km2_s", 2)
    result = verdicts(folder, ["flight"])
    assert result["pass"] >= {"problem_statement", "summary_file", "derived_fields", "mass", "factor_product"}
    assert result["fail"] >= {"hjb_residual", "fokker_planck_residual", *PATH_INTEGRALS}


@pytest.mark.parametrize(
    ("name", "caught_by"), [("metres", PATH_INTEGRALS), ("no_noise", {"characteristics", "duality_gap"})]
)
def test_gravity_with_the_wrong_sign(name, caught_by, small, verdicts):
    damage.claim_repulsion(folder := small(name))
    assert verdicts(folder, ["flight"])["fail"] >= {"hjb_residual", "cost_from_integral", *caught_by}


def test_the_wrong_sign_with_every_field_derived_anew(small, verdicts):
    damage.claim_repulsion(folder := small("fixed"))
    damage.rebuild_frame(folder, "mu_km3_s2", -1)
    result = verdicts(folder, ["flight"])
    assert result["pass"] >= {"problem_statement", "derived_fields", "mass", "factor_product"}
    assert result["fail"] >= {"hjb_residual", *PATH_INTEGRALS}


def test_a_potential_that_is_not_optimal(small, verdicts):
    damage.scale_potential(folder := small("no_noise"), 3)
    assert verdicts(folder, ["flight", "residual"])["fail"] >= {"characteristics", "duality_gap"}


def test_a_map_that_is_not_the_policys(small, verdicts):
    with h5py.File((folder := small("no_noise")) / "solution.h5", "r+") as file:
        file["transport_map"][...] += 0.1
    assert verdicts(folder)["fail"] == {"checksums", "transport_map"}


def test_a_cost_of_metres_that_is_off_in_its_thirteenth_digit(small, verdicts):
    with damage.document(folder := small("metres"), "summary") as summary:
        summary["cost_km2_s"] *= 1 + 2e-13
    ways = {"cost_from_potential", "cost_from_integral", "cost_from_flights", "relative_entropy"}
    assert verdicts(folder)["fail"] == ways


def test_fields_that_are_not_numbers(small, verdicts):
    for fields, _, _ in damage.snapshots(folder := small("no_noise")):
        fields[layout.DENSITY][10] = fields[layout.VELOCITY][11] = np.nan
    assert verdicts(folder)["fail"] >= {"mass", "derived_fields", "cost_from_integral"}
