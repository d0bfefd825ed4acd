"""Sound solutions pass, and the checks' own estimates agree with independent answers."""

import json

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import verify
from lambert_hpc.analysis.verify import residuals, subject
from lambert_hpc.analysis.verify.survey import take_survey
from lambert_hpc.solution.reader import open_solution
from lambert_hpc.storage import layout
from launch import TESTS

WITH_NOISE = {"feynman_kac_backward", "feynman_kac_forward", "relative_entropy"}
WITHOUT_NOISE = {"characteristics", "duality_gap", "transport_map"}


@pytest.mark.parametrize("case", ["curtis_eps15000", "split_eps0.05", "tenth_eps0"])
def test_reference_cases_pass_and_every_cost_is_the_reference(case, solved, tmp_path):
    for name in (layout.SOLUTION, layout.SUMMARY):
        (tmp_path / name).symlink_to(solved(case) / name)
    report = verify(tmp_path, samples=2048)
    unpassed = {name: check["verdict"] for name, check in report["checks"].items() if check["verdict"] != "pass"}
    assert unpassed == dict.fromkeys(WITH_NOISE if case == "tenth_eps0" else WITHOUT_NOISE, "skipped")
    expected = json.loads((TESTS / "reference" / f"{case}.json").read_text())["cost_km2_s"]["value"]
    for way in ("potential", "integral", "flights"):
        check = report["checks"][f"cost_from_{way}"]
        assert abs(check["details"]["cost_km2_s"] - expected) < check["threshold"] < 0.2 * report["cloud_action_km2_s"]


@pytest.mark.parametrize("name", ["edges", "fixed"])
def test_other_geometries_pass(name, small, verdicts):
    result = verdicts(small(name))
    assert not result["fail"]
    assert result["skipped"] == WITHOUT_NOISE


def test_slabs_bound_the_reads_and_leave_the_expectations_alone(small, monkeypatch):
    with open_solution(small("metres")) as solution:
        whole = take_survey(subject.Subject(solution.legs[0]), MPI.COMM_SELF)
        monkeypatch.setattr(subject, "SLAB_NODES", 2000)
        read, planes = solution.legs[0].read, []
        monkeypatch.setattr(
            solution.legs[0], "read", lambda *where: planes.append(len(values := read(*where))) or values
        )
        sliced = take_survey(subject.Subject(solution.legs[0]), MPI.COMM_SELF)
    assert max(planes) == 8
    np.testing.assert_allclose(sliced.plane_masses, whole.plane_masses, rtol=1e-12)
    for name in ("lagrangian", "reverse_lagrangian", "log_density", "edge"):
        np.testing.assert_allclose(sliced.means[name], whole.means[name], rtol=1e-6)


def test_a_large_grid_is_sampled(small, verdicts, monkeypatch):
    monkeypatch.setattr(subject, "_ENOUGH_ACROSS", 10)
    monkeypatch.setattr(subject, "SLAB_NODES", 2000)
    monkeypatch.setattr(residuals, "SLAB_NODES", 2000)
    result = verdicts(small("metres"))
    assert (result["fail"], result["skipped"]) == (set(), WITHOUT_NOISE)


def test_the_tide_keeps_its_digits_for_millimetres(small):
    with open_solution(small("metres")) as solution:
        tested = subject.Subject(solution.legs[0])
        pose, offset = tested.poses[3], 1e-6 * np.random.default_rng(0).standard_normal((50, 3))
        expected = 0.5 * np.einsum("ni,ij,nj->n", offset, tested.gravity.hessian(pose.centre_km), offset)
        np.testing.assert_allclose(tested.tide(pose, offset), expected, atol=1e-4 * np.abs(expected).max())
