"""A chief, the ends that are given relative to it, and its keep-out zones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Vector, vector
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.chief import rtn_axes
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.errors import InputError

_LEAST_TURNING = 1e-9
"""The least sine of the angle between a chief's position and its velocity. Its axes then have 7 digits."""


@dataclass(frozen=True)
class Chief:
    """The state at the departure of the orbit that relative positions refer to. It coasts in the scenario's forces."""

    position_km: Vector | Any
    velocity_km_s: Vector | Any

    def __post_init__(self) -> None:
        position, velocity = (validate.vector(name, value) for name, value in vars(self).items())
        vars(self).update(position_km=vector(position), velocity_km_s=vector(velocity))
        if not np.linalg.norm(np.cross(position, velocity)) > _LEAST_TURNING * np.linalg.norm(
            position
        ) * np.linalg.norm(velocity):
            raise InputError("has no RTN axes, as it does not move across its position: check velocity_km_s")

    def flown(self, potential: Potential, flight_time_s: float) -> Arc:
        arc = Arc(potential, np.array(self.position_km), np.array(self.velocity_km_s), flight_time_s)
        if not arc.lowest_altitude_km >= 0 or arc.enters_third_body:
            body = "a third body" if arc.enters_third_body else potential.gravity.title
            raise InputError(f"[chief] runs into {body} within the flight time: check that its state is in km and km/s")
        return arc


@dataclass(frozen=True)
class KeepOut:
    """An ellipsoid along the chief's R, T and N that travels with it. One number makes it a sphere."""

    semi_axes_km: Vector | Any
    relative_km: Vector | Any = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        sizes, centre = (
            validate.lengths("semi_axes_km", self.semi_axes_km),
            validate.vector("relative_km", self.relative_km),
        )
        validate.positive("each of semi_axes_km", sizes.min())
        vars(self).update(semi_axes_km=vector(sizes), relative_km=vector(centre))

    def __str__(self) -> str:
        sizes = [validate.length(size) for size in self.semi_axes_km]
        shape = f"a sphere of radius {sizes[0]}" if len(set(sizes)) == 1 else f"with the semi-axes {', '.join(sizes)}"
        return shape + (f" at [{validate.listed(np.array(self.relative_km))}] km" if any(self.relative_km) else "")


class Relative(Gaussian):
    """An end or a waypoint whose `density` is given along the R, T and N of a scenario's chief, from the chief.

    The density is a Gaussian, a mixture, a box or an ellipsoid. Its orbit is at rest in those axes, unless it or
    `velocity_km_s` gives a velocity as seen in them.
    """

    def __init__(self, density: Endpoint, velocity_km_s: ArrayLike | None = None) -> None:
        if not isinstance(density, Endpoint) or density.frame or not endpoint_from_record(density.describe()):
            raise InputError("a relative end must be a Gaussian, a mixture, a box or an ellipsoid")
        super().__init__(density.mean_km, density.covariance_km2)
        self.density, self.relative = density, self
        self.motion = density.motion.given(
            None if velocity_km_s is None else validate.vector("relative_velocity_km_s", velocity_km_s)
        )

    def placed(self, chief: Arc, time_s: float) -> Endpoint:
        """The inertial density at this time."""
        there = chief.at(np.array([time_s]))
        position, velocity = there.position[0], there.velocity[0]
        axes, momentum = rtn_axes(position, velocity).T, np.cross(position, velocity)
        # The axes turn about N as the chief goes round, and about R as any force across the plane tilts that.
        tilting = -chief.potential.gradient(position, time_s) @ momentum / (momentum @ momentum)
        spin_rad_s = momentum / (position @ position) + tilting * position
        end = endpoint_from_record(_moved(self.density.describe(), position, axes))
        assert end is not None
        end.motion, end.relative = self.motion.seen_from_outside(np.array([position, velocity]), axes, spin_rad_s), self
        return end


def _moved(record: dict[str, Any], origin_km: Array, axes: Array) -> dict[str, Any]:
    """A density's record in other axes, which are the columns of `axes`."""
    if "components" in record:
        return record | {"components": [_moved(part, origin_km, axes) for part in record["components"]]}
    record = record | {"mean_km": origin_km + axes @ record["mean_km"]}
    if "axes" in record:
        return record | {"axes": record["axes"] @ axes.T}
    return record | {"covariance_km2": axes @ record["covariance_km2"] @ axes.T}
