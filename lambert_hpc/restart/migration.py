"""The records of earlier releases' checkpoints in today's form, and the forces and the way round that those had."""

from dataclasses import replace
from typing import Any

from lambert_hpc.scenario.model import Implied, Scenario
from lambert_hpc.storage.checkpoint import Checkpoint

_VECTORS_OF_VERSION_1 = {"move": "step", "turn": "change", "mismatch": "residual"}


def as_released(scenario: Scenario) -> Scenario:
    """A scenario as releases up to 0.2.0 solved it: the short way by default, and with any date in the old forces."""
    scenario = replace(scenario, arc=str(scenario.arc).replace("prograde", "short"))
    return _in_released_forces(scenario) if scenario.dating else scenario


def _in_released_forces(scenario: Scenario) -> Scenario:
    """J2 alone, about z for the Earth, and no table of the IERS."""
    gravity, about_z = scenario.gravity, not scenario.inertial_frame.endswith("ECLIPTIC")
    assert scenario.dating
    own_pole = scenario.dating.history["pole"][0] if gravity.body == "Earth" and about_z else gravity.pole
    warning = (
        "this goes on from work in the point mass and J2 alone, and so lacks the other forces of its date: "
        "for those, start anew with --overwrite and no --resume"
    )
    released = replace(
        scenario,
        gravity=replace(gravity, third_bodies=(), degree=2, order=0, field=None, pole=own_pole),
        ut1_minus_utc_s=scenario.ut1_minus_utc_s or 0.0,
        polar_motion_arcsec=scenario.polar_motion_arcsec or (0.0, 0.0),
        _pole_is_given=scenario._pole_is_given or (gravity.body == "Earth" and about_z),
    )
    return replace(released, warnings=(*released.warnings, warning))


def was_solved_by_release(scenario: Scenario) -> bool:
    """Whether an earlier release could pose this scenario, and did so in other forces or another way round."""
    gravity, dating = scenario.gravity, scenario.dating
    if scenario.chief or (scenario.arc == "prograde" and not isinstance(scenario.arc, Implied)):
        return False
    if not dating:
        return scenario.arc == "prograde" and not scenario.potential
    if not dating.has_files or dating.planets or dating.history["epoch"][0] is not None:
        return False
    asked = gravity.third_bodies, gravity.degree, gravity.order, gravity.field, gravity.ephemeris, scenario.potential
    return all(key is None for key in asked)


def current_record(checkpoint: Checkpoint) -> dict[str, Any]:
    record = _from_version_1(checkpoint) | {"turned": False} if checkpoint.version == 1 else checkpoint.record
    state = record["state"]
    if checkpoint.version >= 3:
        return record
    state = _without(state, "failures") | {"plan": _without(state["plan"], "caution")}
    state["plan"]["levels"] = [_without(level, "time_doubt") for level in state["plan"]["levels"]]
    if state["plan"]["engine"] == "green":
        # Its unknowns were relative to another gauge, and maybe at the other end, so only its history carries over.
        return {
            "turned": record.get("turned", True),
            "state": {"plan": state["plan"] | {"levels": []}, "history": state["history"]},
        }
    return record | {"state": _with_samples(state)}


def _without(record: dict[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name != key}


def _with_samples(state: dict[str, Any]) -> dict[str, Any]:
    """The state with `samples`. An older one holds the answer of one level alone, which is the one before its own."""
    state = dict(state)
    if answer := dict(state.pop("coarser", None) or {}):
        steps = state["plan"]["levels"][state["index"] - 1]["time_steps"]
        state["samples"] = [{"spacing": answer.pop("spacing"), "time_steps": steps, "answer": answer}]
    return state


def _from_version_1(checkpoint: Checkpoint) -> dict[str, Any]:
    record = checkpoint.record
    state, plan = dict(record["position"]), dict(record["position"]["plan"])
    plan |= {"engine": plan.pop("method"), "levels": list(map(_level, plan["levels"])), "earlier": []}
    state["index"] = state.pop("rung")
    if plan["engine"] == "green":
        return {"state": state | {"plan": plan}}
    vectors = {"guess": ["recursion", "guess", "float64"]}
    for name, kind in record["accelerator_vectors"].items():
        stem, bar, slot = name.partition("_")
        vectors[f"accelerator_{name}"] = ["accelerator", _VECTORS_OF_VERSION_1.get(stem, stem) + bar + slot, kind]
    accelerator = {"vectors": vectors, "accelerator_numbers": {"error": record["accelerator_numbers"]["error"]}}
    return {"state": state | {"plan": plan}, "judged": record["judged"], **accelerator}


def _level(level: dict[str, Any]) -> dict[str, Any]:
    return {"box": level["boxes"][0], "time_steps": level["time_steps"], "candidate": level["candidate"]}
