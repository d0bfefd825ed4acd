"""The contents of summary.json."""

import platform
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from lambert_hpc import __version__
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import Engine
from lambert_hpc.driver.state import SolverState
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.flights.burns import VELOCITY_KEYS
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.launcher import mpi_library
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.scenario.record import orbits_fingerprint, problem_fingerprint
from lambert_hpc.storage.layout import FORMAT_VERSION

RESULTS = (
    "cost_km2_s",
    "departure_velocity_mean_km_s",
    "departure_velocity_covariance_km2_s2",
    "arrival_velocity_mean_km_s",
    "arrival_velocity_covariance_km2_s2",
    "midpoint_mean_km",
    "midpoint_covariance_km2",
    "estimated_errors",
)


def summarise(
    engine: Engine, state: SolverState | None, status: str, answer: dict[str, Any], figures: Figures
) -> dict[str, Any]:
    """One leg's summary. The results that `answer` lacks are null, as all are if a run is not trusted. Collective."""
    problem, history = engine.problem, state.history if state else []
    scenario, frame = problem.scenario, problem.frame
    summary = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "method": engine.name,
        "method_reason": state.plan.reason if state else None,
        **dict.fromkeys(RESULTS),
        **answer,
        **{name: figures[name] for name in engine.reported if name in figures and status == "converged"},
        **statement(scenario),
    }
    if isinstance(frame, MovingFrame):
        arc = frame.arc
        summary["arc"] = {
            "departure_velocity_km_s": arc.ends.velocity[0],
            "arrival_velocity_km_s": arc.ends.velocity[1],
            "action_km2_s": arc.action_km2_s,
            "swept_angle_deg": arc.swept_angle_deg,
            "lowest_altitude_km": arc.lowest_altitude_km,
        }
    return summary | {
        "iterations": len(history),
        **{key: history[-1][key] if history else None for key in ("hilbert_distance", "marginal_error")},
        "diagnostics": figures,
        "frame": scenario.grid.frame,
        "grid_points": state.level.box.points if state else None,
        # For an engine that takes no steps, the intervals between snapshots stand in.
        "time_steps": (state.level.time_steps or problem.snapshots - 1) if state else None,
        "ranks": problem.comm.size,
        "problem_fingerprint": on_root(problem.comm, lambda: problem_fingerprint(scenario)),
    }


def accuracy_warnings(summary: dict[str, Any], scenario: Scenario) -> Iterator[str]:
    """A sentence if a converged result misses its goals, as it may on a grid that the scenario gives."""
    share = summary["diagnostics"].get("error_share", 0)
    finer = "raise [grid] points" + (" and time_steps" if scenario.grid.time_steps else "")
    if not summary["estimated_errors"]:
        yield f"the release that solved this did not estimate its error: solve again with --overwrite, or {finer}"
    elif share > 1:
        yield f"the estimated error is {share:.2g} times the solver's accuracy goal: {finer}"


def statement(scenario: Scenario) -> dict[str, Any]:
    """The keys that say what was asked."""
    keys: dict[str, Any] = {
        "accuracy": scenario.solver.accuracy,
        "flight_time_s": scenario.flight_time_s,
        "epsilon_km2_s": scenario.epsilon_km2_s,
    }
    for name, end in (("start", scenario.start), ("target", scenario.target)):
        keys |= {f"{name}_mean_km": end.mean_km, f"{name}_covariance_km2": end.covariance_km2}
    if velocities := orbit_velocities(scenario):
        keys |= velocities | {"orbits_fingerprint": orbits_fingerprint(scenario)}
    return keys


def orbit_velocities(scenario: Scenario) -> dict[str, Any]:
    """The velocities of the ends' orbits, as far as the scenario has them."""
    return {key: list(own) for key, own in zip(VELOCITY_KEYS, scenario.orbit_velocities, strict=True) if own}


def versions() -> dict[str, str]:
    return {
        "lambert_hpc": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
        "mpi": mpi_library(),
        "petsc": ".".join(map(str, petsc().Sys.getVersion())),
    }
