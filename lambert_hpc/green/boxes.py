"""Grids that hold one endpoint each."""

import numpy as np

from lambert_hpc.arrays import Array, triple
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.box import Box
from lambert_hpc.scenario.model import FEWEST_POINTS

_TAIL = 1e-9
"""The mass that may lie beyond each face of an end's box. It is small because a face bends the map for 3 sigmas
inward."""

_ALONG = 0.01
"""The faces across z leave out only this share of `_TAIL`. Along a needle, an error of 1e-4 sigmas takes an arc out."""

VISIBLE = 1e-6
"""Snapshots show the cloud where its density is above this share of the peak."""


def corners(endpoint: Endpoint, pose: Pose, tail: float = _TAIL) -> Array:
    """The lower and the upper corner, as rows, of a box in a pose's coordinates that holds an endpoint."""
    across, along = (endpoint.extent(pose.inverse_axes, own) for own in (tail, tail * _ALONG))
    return np.where([False, False, True], along, across)


def spare_nodes(endpoint: Endpoint) -> int:
    """The nodes needed beyond an end's edges, for interpolation, and because aim points lie a little off their
    origins."""
    return 0 if endpoint.smooth else 3


def box_around(corners: Array, spacing: Array, spare: int) -> Box:
    """A box of exactly this spacing round two corners, with `spare` nodes on each side."""
    lower, upper = corners
    points = np.maximum(np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 2 * spare, FEWEST_POINTS)
    middle, half = (lower + upper) / 2, (points + 1) * spacing / 2
    return Box(middle - half, middle + half, triple(points))
