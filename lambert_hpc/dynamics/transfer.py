"""The moving frame for a pair of endpoints."""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc, lambert_arc
from lambert_hpc.dynamics.contact import TILTED, Contact
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint


def transfer_frame(
    potential: Potential,
    obstacle: Obstacle,
    start: Endpoint,
    target: Endpoint,
    flight_time_s: float,
    epsilon_km2_s: float,
    departure_km_s: Array | None = None,
) -> MovingFrame:
    """The frame of one leg. Its arc goes the short way round, unless its departure velocity is given."""
    if departure_km_s is None:
        arc = lambert_arc(potential, start.mean_km, target.mean_km, flight_time_s)
    else:
        arc = Arc(potential, start.mean_km, departure_km_s, flight_time_s)
    frame = MovingFrame.between(arc, obstacle, epsilon_km2_s, start.covariance_km2, target.covariance_km2)
    if epsilon_km2_s and (contact := Contact(frame)).plain:
        # The PDE works in any axes, so z is laid along the body's surface, where few points are needed.
        shares, axes = (part[..., ::-1] for part in np.linalg.eigh(contact.normals()))
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(3)])
        if shares[2] < TILTED:
            return frame.turned(axes * [1, 1, np.linalg.det(axes)])
    return frame
