"""A bridge's policy in memory, of a size that does not grow with the grid. Every function is collective."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, pieces
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import nodes_of
from lambert_hpc.grids.thinning import Thinning
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.policy.end import MOST_NODES, EndPotential
from lambert_hpc.policy.interpolated import InterpolatedPolicy
from lambert_hpc.policy.policy import Policy, terminal_of_snapshot
from lambert_hpc.policy.support import OUTLINE_NODES, Outline

SAMPLED_NODES = 1 << 18
"""The most nodes that a snapshot of an interpolated policy keeps, which makes 2 MB on a rank that flies it."""

_NO_EDGE = 1e-4
"""There is no outline if less than this mass lies on nodes outside the target."""


def ranks_to_fly(nodes: int) -> int:
    """How many ranks get an interpolated policy: two, or more if together they hold no more nodes than one may."""
    return max(SAMPLED_NODES // nodes, 2)


def stored_shape(endpoint: Endpoint) -> Endpoint | None:
    """The endpoint, if a solution stores it whole."""
    return endpoint if endpoint_from_record(endpoint.describe()) else None


def outline_of(target: Marginal, potential: EndPotential) -> Outline | None:
    """The region of a target whose data a solution does not store, if an edge of it runs through cells with mass."""
    endpoint, comm, box = target.endpoint, target.grid.comm, potential.box
    if endpoint.smooth or stored_shape(endpoint):
        return None

    def inside(box: Box) -> np.ndarray:
        nodes = nodes_of(box, np.ones(box.shape, bool))
        own, found = np.arange(comm.rank, len(nodes), comm.size), np.zeros(len(nodes))
        with collective_errors(comm):
            for part in pieces(len(own)):
                found[own[part]] = np.isfinite(endpoint.log_density(target.pose.position(nodes[own[part]])))
        return global_sum(comm, found).reshape(box.shape) > 0

    if potential.density[~inside(box)].sum() * box.cell_volume < _NO_EDGE:
        return None
    fine = box.refined(max(np.cbrt(OUTLINE_NODES / box.size), 1))
    return Outline(fine, inside(fine))


def sampled_policy(
    frame: Frame, target: Marginal, box: Box, times_s: Array, corrections: Iterable[Array], last: Callable[[], Snapshot]
) -> Policy:
    """The policy that interpolates p, given on this box at these times. At an edge, `last()` gives its last step."""
    fields, radius_km = list(corrections), frame.obstacle.radius_km
    walls = [Wall(radius_km, pose, box) for pose in frame.poses(times_s)] if radius_km else []
    interpolated = InterpolatedPolicy(frame, box, times_s, walls, lambda snapshot, _, window: fields[snapshot][window])
    if target.endpoint.smooth:
        return Policy(frame, interpolated)
    thinned, snapshot = Thinning(target.grid, MOST_NODES), last()
    terminal = terminal_of_snapshot(frame, thinned.box, thinned(snapshot.forward), thinned(snapshot.density))
    return Policy.joined(
        interpolated, replace(terminal, outline=outline_of(target, terminal.potential)), stored_shape(target.endpoint)
    )
