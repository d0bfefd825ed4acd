"""The point of view that travels with the cloud."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from lambert_hpc.analysis.plots.cloud import Cloud
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import NEAR_RADII
from lambert_hpc.dynamics.chief import rtn_axes
from lambert_hpc.dynamics.frame import Frame, MovingFrame


class Flyby(NamedTuple):
    """The third body that a flight passes nearest to, for its size, and where that body is at some times."""

    name: str
    times_s: Array
    places_km: Array


class Track:
    """The Lambert arcs between the means or, for a fixed frame, a curve through the clouds' means.

    Its axes are radial, along-track and cross-track. They are x, y and z if there is no orbit to define those.
    """

    def __init__(self, frames: dict[float, Frame], clouds: list[Cloud]) -> None:
        """`frames` has each leg's, by the time at which that begins."""
        self._arcs = {begin_s: frame.arc for begin_s, frame in frames.items() if isinstance(frame, MovingFrame)}
        frame, duration_s = frames[0], sum(frame.flight_time_s for frame in frames.values())
        self._means = CubicSpline([cloud.time_s for cloud in clouds], [cloud.mean_km for cloud in clouds])
        self.name = "Lambert arc" if self._arcs else "mean path"

        position, velocity = self.states(np.linspace(0, duration_s, 32 * len(frames) + 1))
        momentum = np.cross(position, velocity)
        typical = np.linalg.norm(position, axis=1).max() ** 2 / duration_s
        turns_one_way = (momentum[1:] * momentum[:-1]).sum(axis=1).min() > (1e-3 * typical) ** 2
        self._orbital = bool(frame.gravity.mu_km3_s2 and turns_one_way)
        self.axis_names = ("radial", "along-track", "cross-track") if self._orbital else ("x", "y", "z")

    @cached_property
    def flyby(self) -> Flyby | None:
        bodies = {begin_s: own for begin_s, arc in self._arcs.items() if (own := arc.potential.bodies)}
        if not bodies:
            return None
        meshes_s = {begin_s: self._arcs[begin_s].mesh_s(0.005, 200)[:-1] for begin_s in bodies}
        times_s = np.concatenate([begin_s + own for begin_s, own in meshes_s.items()])
        places_km = np.concatenate([bodies[begin_s].at(own) for begin_s, own in meshes_s.items()])
        radii = np.linalg.norm(places_km - self.states(times_s)[0][:, None], axis=2).min(axis=0) / bodies[0].radii_km
        which = int(radii.argmin())
        return Flyby(bodies[0].names[which], times_s, places_km[:, which]) if radii[which] < NEAR_RADII else None

    def states(self, times_s: Array) -> tuple[Array, Array]:
        """Positions in km and velocities in km/s."""
        if not self._arcs:
            return self._means(times_s), self._means(times_s, 1)
        position, velocity = np.empty((2, len(times_s), 3))
        for begin_s, arc in self._arcs.items():
            own = (times_s >= begin_s) & (times_s <= begin_s + arc.flight_time_s * (1 + 1e-9))
            states = arc.at(times_s[own] - begin_s)
            position[own], velocity[own] = states.position, states.velocity
        return position, velocity

    def axes(self, times_s: Array) -> Array:
        """Unit vectors in rows, with shape (times, 3, 3)."""
        if not self._orbital:
            return np.tile(np.eye(3), (len(times_s), 1, 1))
        return rtn_axes(*self.states(times_s))

    def at(self, time_s: float) -> tuple[Array, Array]:
        """The position and the axes at one time."""
        times_s = np.array([time_s])
        return self.states(times_s)[0][0], self.axes(times_s)[0]

    def resolve(self, times_s: Array, vectors: Array) -> Array:
        """The components on the track's axes of inertial vectors with shape (paths, times, 3)."""
        return np.asarray(np.einsum("tij,ptj->pti", self.axes(times_s), vectors))
