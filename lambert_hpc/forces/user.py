"""The user's own potential, as a force. Only rank 0 calls the function, so its faults reach all ranks as one
message."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.validate import listed, shown


@dataclass(frozen=True)
class UserPotential:
    function: Callable[[Array, float], ArrayLike]

    def __call__(self, points_km: Array, times_s: Array) -> Array:
        return np.array([self._checked(own, float(time_s)) for own, time_s in zip(points_km, times_s, strict=True)])

    def _checked(self, points_km: Array, time_s: float) -> Array:
        try:
            result = self.function(points_km.copy(), time_s)
        except Exception as error:
            raise InputError(f"the potential raised {type(error).__name__} at time_s = {time_s:g}: {error}") from error
        try:
            values = np.asarray(result)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu":
            raise InputError(f"the potential must return real numbers, not {shown(result)}")
        if values.shape != points_km.shape[:-1]:
            raise InputError(
                f"the potential returned the shape {values.shape} for points of the shape {points_km.shape}: "
                "it must return one value for each point"
            )
        if not (finite := np.isfinite(values)).all():
            where = int(finite.argmin())
            raise InputError(
                f"the potential is {values[where]} at [{listed(points_km[where], 6)}] km and time_s = {time_s:g}: it "
                "must be finite wherever the cloud's furthest tails may go"
            )
        return values.astype(float)
