"""Grids that hold one endpoint each."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, triple
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import fits
from lambert_hpc.grids.points import bounds
from lambert_hpc.parallel.reductions import global_max
from lambert_hpc.scenario.model import FEWEST_POINTS

_TAIL, _LONG_TAIL = 1e-9, 1e-11
"""The mass that may lie beyond each face, across a cloud and along it. A face bends the map for 3 sigmas inward, and
along a needle an error of 1e-4 sigmas takes an arc out of the needle."""

SUPPORT_CUT = 1e-10
"""Cells with less than this share of the peak density are empty, for the same reason."""


def end_poses(frame: MovingFrame) -> tuple[Pose, Pose]:
    """The two ends in their canonical axes, which are straight."""
    first, last = frame.poses(np.array([0, frame.flight_time_s]))
    return replace(first, axes_km=frame.start_axes_km, bend=None), replace(
        last, axes_km=frame.target_axes_km, bend=None
    )


def corners(endpoint: Endpoint, pose: Pose) -> Array:
    """The lower and the upper corner of a box that holds an endpoint."""
    across, along = (endpoint.extent(pose.inverse_axes, tail) for tail in (_TAIL, _LONG_TAIL))
    return np.where([False, False, True], along, across)


def span(points: Array, comm: MPI.Intracomm) -> Array:
    """The lower and the upper corner of the box that holds all ranks' points and the origin. Collective."""
    signs = np.array([[-1], [1]])
    return np.asarray(signs * global_max(comm, np.maximum(signs * bounds(points), 0)))


def spare_nodes(endpoint: Endpoint) -> int:
    """An edge needs nodes beyond it, for interpolation, and since its aim points are displaced a little from it."""
    return 0 if endpoint.smooth else 3


def box_around(corners: Array, spacing: Array, spare: int, ranks: int = 1) -> Box:
    """A box of exactly this spacing, with nodes to spare on each side, and more if the ranks need them."""
    lower, upper = corners
    points = np.maximum(np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 2 * spare, FEWEST_POINTS)
    while not fits(triple(points), ranks):
        points += 1
    middle, half = (lower + upper) / 2, (points + 1) * spacing / 2
    return Box(middle - half, middle + half, triple(points))
