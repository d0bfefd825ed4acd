"""Every limit that an engine lists refuses a result: that of a bad problem or grid, or one that a fault has spoilt."""

import json
import re
from dataclasses import replace
from functools import partialmethod

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, GridSettings, SolverSettings, UntrustedResult, solve
from lambert_hpc.driver import acceptance
from lambert_hpc.green import departures, separable
from lambert_hpc.green.bridge import GreenBridge
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.pde.bridge import PdeBridge
from lambert_hpc.pde.factors import Factors
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.exact import ExactPolicy
from lambert_hpc.policy.policy import Policy
from launch import ROOT
from problems import planner_for, reference


def noise(values):
    return np.random.default_rng(0).standard_normal(np.shape(values))


def swollen_cells(jacobian, start, places):
    return jacobian(start, places) * 1.05


def rough_transition_matrices(shoot, arcs, *arguments):
    launch, end = shoot(arcs, *arguments)
    end.transition[:] *= np.exp(0.01 * noise(end.action))[:, None, None]
    return launch, end


def arcs_lost_in_a_tail(origins, arcs, gauge, eta, *rest):
    found = origins(arcs, gauge, eta, *rest)
    return found._replace(value=np.where(eta[:, 0] > 2, np.nan, found.value))


def shallow_windows(line, transform, axis, parameter, depth):
    return line(transform, axis, parameter, 4.0 if depth == separable.DEPTH else depth)


def tilted_potential(policy, bridge):
    exact = policy(bridge).exact
    potential = exact.terminal.potential
    tilt = 0.5 * exact.at(0.0).arcs.stiffness[0, 0] * potential.box.spacing[0] * np.arange(potential.box.points[0])
    terminal = replace(exact.terminal, potential=replace(potential, rest=potential.rest + tilt))
    return Policy(exact.frame, exact=ExactPolicy(exact.frame, terminal, None))


def steep_factor(corrections, bridge):
    first, last = corrections(bridge)
    return first + 10 * bridge.problem.frame.epsilon_km2_s * bridge.ends[0].nodes()[:, 0], last


def negative_tail(snapshot, level, pose, correction, forward):
    return snapshot(level, pose, correction, np.where(level.grid.coordinates()[..., 0] > 2.5, -forward, forward))


def leaking_sweep(snapshot, level, pose, correction, forward):
    return snapshot(level, pose, correction, 0.98 * forward)


GRAZING = {"start": Gaussian([6500, 0, 0], sigma_km=[20] * 3), "target": Gaussian([6300, 1600, 0], sigma_km=[20] * 3)}
PDE = reference("curtis_eps100", 16, 12, "pde", snapshots=3)
MAP = reference("tenth_eps0", 14, method="green", snapshots=3)
NOISY = replace(MAP, epsilon_km2_s=10, solver=SolverSettings("green", tolerance=0.02))

# A scenario, and perhaps a function with the fault that wraps it. With the function as it is, the scenario passes.
TRIPS = {
    "pde": {
        "sampling_error": [reference("split_eps1", 8, method="pde")],
        "lost_mass": [reference("curtis_eps30", 24, method="pde")],
        "factor_step": [PDE, PdeBridge, "corrections", steep_factor],
        "face_mass": [reference("curtis_eps3000", method="pde", grid=GridSettings(20, 20, half_width_sigmas=3.6))],
        "negative_mass": [PDE, Factors, "snapshot", negative_tail],
        "mass_error": [PDE, Factors, "snapshot", leaking_sweep],
    },
    "green": {
        "sampling_error": [reference("lobes_eps0", 8, method="green")],
        "aiming_error": [MAP, departures, "_jacobian", swollen_cells],
        "earth_contact": [reference("split_eps1", 14, method="green", flight_time_s=210, epsilon_km2_s=10, **GRAZING)],
        "action_fit_share": [NOISY, Arcs, "shoot", rough_transition_matrices],
        "lost_arcs": [MAP, Arcs, "origins", arcs_lost_in_a_tail],
        "truncation_error": [NOISY, SeparableTransform, "_line", shallow_windows],
        "face_mass": [replace(MAP, grid=GridSettings(14, half_width_sigmas=3))],
    },
}


def listed(engine):
    """An engine's checks by name, with noise and without."""
    return {check.name: check for scenario in (MAP, NOISY) for check in planner_for(scenario).engines[engine].checks()}


@pytest.mark.parametrize(("engine", "name"), [(engine, name) for engine in TRIPS for name in TRIPS[engine]])
def test_a_result_past_a_limit_is_refused_for_that_reason(tmp_path, monkeypatch, engine, name):
    scenario, *fault = TRIPS[engine][name]
    if fault:
        owner, attribute, wrapper = fault
        sound = getattr(owner, attribute)
        monkeypatch.setattr(owner, attribute, lambda *arguments: wrapper(sound, *arguments))
    with pytest.raises(UntrustedResult) as refusal:
        print(solve(scenario, tmp_path, comm=MPI.COMM_SELF)["diagnostics"])
    summary, check = json.loads((tmp_path / "summary.json").read_text()), listed(engine)[name]
    assert (summary["status"], summary["method"], summary["cost_km2_s"]) == ("unresolved", engine, None)
    assert summary["diagnostics"].get(name, 0) > check.limit, refusal.value
    assert check.failure(summary["diagnostics"][name]).symptom in str(refusal.value)
    assert not (tmp_path / "solution.h5").exists()


@pytest.mark.parametrize("scenario", [MAP, NOISY], ids=["map", "noisy"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_policy_whose_flights_miss_is_refused_with_a_folder_or_without(tmp_path, monkeypatch, scenario, stored):
    monkeypatch.setattr(
        GreenBridge, "policy", partialmethod(lambda bridge, own: tilted_potential(own, bridge), GreenBridge.policy)
    )
    with pytest.raises(UntrustedResult, match="the flights miss the target"):
        solve(scenario, tmp_path if stored else None, comm=MPI.COMM_SELF)
    assert not (tmp_path / "solution.h5").exists()


def test_a_miss_that_chance_could_hide_among_the_first_flights_is_refused(monkeypatch):
    """The arrivals are 3.7% too far out, so each variance is 7.5% too large."""
    judge, counts = acceptance.judge, []

    def of_swollen(flight, arrival_km, comm):
        counts.append(len(arrival_km))
        return judge(flight, MAP.target.mean_km + 1.037 * (arrival_km - MAP.target.mean_km), comm)

    monkeypatch.setattr(acceptance, "judge", of_swollen)
    with pytest.raises(UntrustedResult, match="the flights miss the target"):
        solve(replace(MAP, grid=GridSettings()), comm=MPI.COMM_SELF)
    assert counts[:2] == [8000, 32000]


@pytest.mark.parametrize("scenario", [PDE, MAP, NOISY], ids=["pde", "map", "noisy"])
def test_without_a_fault_the_same_scenarios_pass(tmp_path, scenario):
    assert solve(scenario, tmp_path, comm=MPI.COMM_SELF)["status"] == "converged"


def test_every_limit_of_every_engine_is_tripped():
    engines = planner_for(MAP).engines
    assert {name: set(listed(name)) for name in engines} == {name: set(trips) for name, trips in TRIPS.items()}


def test_the_manual_has_every_limit_in_a_table():
    rows = [line for line in (ROOT / "docs/accuracy.md").read_text().splitlines() if line.startswith("|")]
    assert {name for trips in TRIPS.values() for name in trips} <= set(re.findall(r"`(\w+)`", "".join(rows)))
