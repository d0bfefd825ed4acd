"""The barrier that keeps arrivals out of the gaps between lobes.

The potential's limit overshoots where the density is thin. So the policy keeps a share of the added regularisation's
effect. Along each axis that is delta / 2 times the logarithm of the map's compression, which is very low in a gap.
"""

from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.policy.end import EndPotential

SHARE = 0.3
"""The share of that effect which is kept, unless the ends are plain. Tuned on the survey."""

_THIN = 0.03
"""The barrier is levelled where the compression is above this, since there it would only shrink the lobes."""


def with_barrier(potential: EndPotential, weights_km2_s: Array, stiffness: Array) -> EndPotential:
    """Complete a potential whose rest has the effect of these entropic parameters, of which each axis has one."""
    rest = potential.rest.copy()
    for axis in np.flatnonzero(weights_km2_s * potential.smooth):
        curvature = (
            np.nan_to_num(np.diff(potential.rest, 2, 2 - axis, np.nan, np.nan)) / potential.box.spacing[axis] ** 2
        )
        rest -= weights_km2_s[axis] / 2 * np.log1p(np.maximum(1 - curvature / stiffness[axis], 0) / _THIN)
    return replace(potential, rest=rest, weight_km2_s=potential.weight_km2_s + weights_km2_s.min())
