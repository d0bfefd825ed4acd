"""Grids that hold one endpoint each."""

import numpy as np

from lambert_hpc.arrays import Array, triple
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import fits
from lambert_hpc.scenario.model import FEWEST_POINTS

_TAIL, _ALONG = 1e-9, 0.01
"""The mass that may lie beyond each face across a cloud, and the share of that along it. A face bends the map for 3
sigmas inward, and along a needle an error of 1e-4 sigmas takes an arc out of the needle."""


def corners(endpoint: Endpoint, pose: Pose, tail: float = _TAIL) -> Array:
    """The lower and the upper corner of a box that holds an endpoint."""
    across, along = (endpoint.extent(pose.inverse_axes, own) for own in (tail, tail * _ALONG))
    return np.where([False, False, True], along, across)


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
