"""The records of earlier releases' checkpoints, in today's form."""

from typing import Any

from lambert_hpc.storage.checkpoint import Checkpoint

_VECTORS_OF_VERSION_1 = {"move": "step", "turn": "change", "mismatch": "residual"}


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
