"""With no noise: the characteristics, and the duality gap. Both fly fresh ballistic arcs from sampled nodes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify import lookup
from lambert_hpc.analysis.verify.check import DERIVED, Check
from lambert_hpc.analysis.verify.subject import Subject, centred
from lambert_hpc.analysis.verify.survey import Survey, edge_errors_km2_s, tolerance_km2_s
from lambert_hpc.analysis.verify.tasks import share_out
from lambert_hpc.arrays import Array, Indices, dot
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.storage import layout
from lambert_hpc.storage.hdf5 import open_hdf5

_NAMES = "characteristics", "duality_gap", "transport_map"

_NODES = 300
"""The arcs from each snapshot, which give a mean slack to about a tenth of itself."""

_RIVALS = 24
"""The rival arcs from each node: six at each of the four distances in `_from_start`."""

_MOST_LOST = 0.05
"""The share of arcs that may end where the value function is not stored, as at the edge of a uniform target."""

_MAP_SIGMAS = 1e-3
"""The threshold for the stored map's miss, in sigmas. It and the fresh arcs differ only by their integrators' steps."""


@dataclass(frozen=True)
class _Arcs:
    """Ballistic arcs from nodes of one snapshot to the end of the flight."""

    nodes: Indices
    launch: States
    end: States
    arrival_km: Array
    """The offsets from the frame's last centre."""
    slack_km2_s: Array
    """The action less the rise of psi; NaN where psi is not stored."""


def transport_checks(subject: Subject, survey: Survey, seed: int, comm: MPI.Intracomm) -> list[Check]:
    """Check the characteristics, the duality gap and the stored map. Collective."""
    if subject.epsilon_km2_s:
        return [Check(name, skipped="only without noise") for name in _NAMES]
    tolerance = tolerance_km2_s(subject, survey)
    slacks = np.array(
        share_out(comm, partial(_mean_slack, subject, survey, seed), range(1 if subject.caustics else subject.last))
    )
    ((violation, map_error),) = share_out(comm, partial(_from_start, subject, survey), [seed])
    allowed = tolerance + edge_errors_km2_s(subject, survey)[: len(slacks)]
    worst = np.argmax(slacks / allowed)
    gap = {"slack_km2_s": slacks[0], "violation_km2_s": violation}
    derived = DERIVED.format("the map by flying such arcs") if subject.leg.derived else ""
    return [
        Check(_NAMES[0], float(slacks[worst]), float(allowed[worst]), "km^2/s", {"snapshots_km2_s": slacks}),
        Check(_NAMES[1], float(slacks[0] + violation), tolerance, "km^2/s", gap),
        Check(_NAMES[2], skipped=derived) if derived else Check(_NAMES[2], map_error, _MAP_SIGMAS, "sigma"),
    ]


def _mean_slack(subject: Subject, survey: Survey, seed: int, snapshot: int) -> float:
    slack = _characteristics(subject, survey, snapshot, np.random.default_rng([seed, snapshot])).slack_km2_s
    return float(np.nanmean(np.abs(slack))) if np.isnan(slack).mean() <= _MOST_LOST else np.inf


def _from_start(subject: Subject, survey: Survey, seed: int) -> tuple[float, float]:
    """The mean of the most by which a rival arc beats a node's own, and the stored map's mean miss in sigmas.

    Rivals aim at other nodes' arrivals, and at points on the way to them.
    """
    generator = np.random.default_rng([seed, 0])
    own = _characteristics(subject, survey, 0, generator)
    shifts = own.arrival_km[generator.integers(_NODES, size=(_NODES, _RIVALS))] - own.arrival_km[:, None]
    shifts *= np.resize([1, 1, 0.5, 0.25], _RIVALS)[:, None]
    aiming = np.linalg.pinv(np.nan_to_num(own.end.transition[:, :, 3:]))
    launch = States(np.repeat(own.launch.rows, _RIVALS, axis=0))
    launch.offset_velocity[:] += (shifts @ aiming.swapaxes(1, 2)).reshape(-1, 3)
    slack = _fly(subject, 0, np.repeat(own.nodes, _RIVALS, axis=0), launch).slack_km2_s
    least = np.fmin(slack, 0).reshape(_NODES, _RIVALS).min(axis=1)

    pose = subject.poses[-1]
    with open_hdf5(subject.leg.path) as file:
        arrivals = file.get(subject.leg.prefix + layout.TRANSPORT_MAP)
        stored = np.array([[np.nan] * 3 if arrivals is None else arrivals[k, j, i] for i, j, k in own.nodes])
    miss = pose.coordinates(stored) - centred(pose).coordinates(own.arrival_km)
    return -float(least.mean()), float(np.sqrt(dot(miss, miss)).mean())


def _characteristics(subject: Subject, survey: Survey, snapshot: int, generator: np.random.Generator) -> _Arcs:
    pose, nodes = subject.poses[snapshot], lookup.draw_nodes(subject, survey, snapshot, _NODES, generator)
    launch = pose.launch(_NODES)
    xi, policy = subject.box.first_node + nodes * subject.box.spacing, subject.leg.policy
    # The map jumps between lobes at the start, where the stored differences would give the mean of both sides.
    velocity = (
        policy.velocity(pose, xi)[0]
        if policy.exact and not snapshot
        else lookup.at_nodes(subject, snapshot, layout.VELOCITY, nodes)
    )
    launch.offset[:], launch.offset_velocity[:] = centred(pose).position(xi), velocity - pose.velocity_km_s
    return _fly(subject, snapshot, nodes, launch)


def _fly(subject: Subject, snapshot: int, nodes: Indices, launch: States) -> _Arcs:
    first, last, field = subject.poses[snapshot], subject.poses[-1], layout.BACKWARD
    end, _ = coast(subject.potential, launch, last.time_s - first.time_s)
    arrival = end.offset + (end.position - last.centre_km)
    before = subject.quadratic(field, first)(launch.offset) + lookup.at_nodes(subject, snapshot, field, nodes)
    after = subject.quadratic(field, last)(arrival)
    after += lookup.smooth_at(subject, subject.last, field, centred(last).coordinates(arrival))
    return _Arcs(nodes, launch, end, arrival, end.excess_action - (after - before))
