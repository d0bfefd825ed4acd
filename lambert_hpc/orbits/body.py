"""Ballistic flight about the central body of an orbit file, in a frame whose z axis is the body's pole."""

from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.orbits.frames import NO_EARTH_DATA, Frame
from lambert_hpc.orbits.state import OrbitState


def force_models(gravity: Gravity) -> tuple[Gravity, Gravity]:
    """The models that a file may follow most closely: with J2, as real orbits do, or a point mass."""
    return gravity, replace(gravity, j2=0.0)


def inertial_vector(state: OrbitState, frame: Frame) -> Array:
    """The position and the inertial velocity, as one vector."""
    return np.concatenate(state.vectors_in(frame, NO_EARTH_DATA))


def propagate(gravity: Gravity, vector: Array, duration_s: float) -> tuple[Array, Array]:
    """The state vector after a flight forward or backward in time, and the 6x6 state transition matrix."""
    end, _ = coast(Potential(gravity), States.leaving(vector[:3], vector[3:]), duration_s)
    return np.concatenate([end.position[0], end.velocity[0]]), np.vstack([end.transition[0], end.transition_rate[0]])
