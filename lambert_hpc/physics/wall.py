"""The Earth as a soft absorbing wall that a grid can resolve.

The killing rate is (epsilon/w^2) exp(-(r - R)/w - 2 gamma), with gamma Euler's constant. A factor then
follows K0(2 exp(-(r - R)/2w - gamma)) across the wall, whose tangent from outside reaches zero at r = R.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.physics.frame import Pose

import os
CELL_SHARE = float(os.environ.get("WS", 0.35))
"""w as a share of a radial cell."""

CAP = float(os.environ.get("CAP", 40))
"""The rate stops growing at this multiple of its value at r = R."""


def wall_width_km(pose: Pose, spacing: Array) -> float:
    """w, from the size of a cell along the line from the Earth's centre to the frame's."""
    outward = pose.centre_km / (np.linalg.norm(pose.centre_km) or 1)
    return CELL_SHARE * float(np.linalg.norm(outward @ pose.axes_km * spacing))


def surface_rate_per_s(epsilon_km2_s: float, width_km: float) -> float:
    """The killing rate at r = R."""
    return float(epsilon_km2_s / width_km**2 * np.exp(-2 * np.euler_gamma))
