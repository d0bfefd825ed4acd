"""How near paths come to the chief, and to its keep-out zones."""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.chief import ChiefPath, clearance_km, nearest_share
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.flights.steps import lowest_between
from lambert_hpc.grids.wall import length


class Approach:
    """Follows paths through one leg. Between two nodes, a path in the chief's axes is taken as its chord, bent as the
    frame's centre is, with a Brownian bridge for any noise."""

    def __init__(self, chief: ChiefPath, frame: Frame, begin_s: float, nodes_s: Array) -> None:
        self._chief, self._variances_km2 = chief, 2 * frame.epsilon_km2_s * np.diff(nodes_s)
        self._places_km, self._axes = chief.at(begin_s + nodes_s)
        halves_s = np.interp(np.arange(2 * len(nodes_s) - 1) / 2, range(len(nodes_s)), nodes_s)
        centres_km = chief.relative(begin_s + halves_s, np.array([pose.centre_km for pose in frame.poses(halves_s)]))
        self._sags_km = frame.moving * (centres_km[1::2] - (centres_km[:-1:2] + centres_km[2::2]) / 2)

    def least_km(self, step: int, before_km: Array, after_km: Array, uniforms: Array) -> Array:
        """In one step, each path's least distance from the chief, and then its least clearance of each zone."""
        ends = ((before_km, step), (after_km, step + 1))
        before, after = ((points - self._places_km[node]) @ self._axes[node].T for points, node in ends)
        chief, least = self._chief, np.empty((*uniforms.shape, 1 + len(self._chief.centres_km)))
        for zone, (centre_km, sizes_km) in enumerate([(0, 1), *zip(chief.centres_km, chief.semi_axes_km, strict=True)]):
            first, last = before - centre_km, after - centre_km
            share = nearest_share(first / sizes_km, last / sizes_km)[..., None]
            nearest = first + share * (last - first + 4 * (1 - share) * self._sags_km[step])
            heights = [clearance_km(own, sizes_km) if zone else length(own) for own in (nearest, first, last)]
            least[..., zone] = heights[0]
            if variance_km2 := self._variances_km2[step]:
                dip = lowest_between(heights[1], heights[2], variance_km2, uniforms, False) - np.minimum(*heights[1:])
                least[..., zone] = (heights[0] + dip).clip(-np.inf if zone else 0)
        return least
