"""Judging an interpolated state against the size of its cloud."""

from dataclasses import replace

import numpy as np

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.frames import NO_EARTH_DATA
from lambert_hpc.orbits.state import Interpolated, OrbitState
from lambert_hpc.validate import length

LARGEST_ERROR_SIGMAS = 0.1
"""The largest error of an interpolated position, in sigmas of the cloud. It adds 1% to the mean square error."""

_DIRECTION_DOUBT = 0.1
"""The share of an error that may lie along any direction, and so across a thin cloud."""
_AGREEMENT_KM = 1e-3
"""A file's own polynomial gives what other tools would, so it is used within this distance of the better estimate."""
_AGREEMENT_KM_S = 1e-5
"""The largest difference in velocity at which the file's polynomial is used: 1 cm/s, which no burn would notice."""
_FINEST_KM = 1e-6
"""The smallest error that is claimed, since few files have finer digits."""


def judged(state: OrbitState, how: Interpolated) -> OrbitState:
    """The state with a remark on its accuracy. It is refused if its error is not small against the cloud."""
    assert state.covariance is not None
    variances, principal = np.linalg.eigh(state.covariance.matrix_km2)
    least_sigma, terms, method = np.sqrt(variances[0]), how.error_km, how.method
    whiten = state.covariance_axes(state.frame, NO_EARTH_DATA) @ principal / np.sqrt(variances)
    size_km = np.linalg.norm(terms, axis=1).sum()
    sigmas = max(np.linalg.norm(terms @ whiten, axis=1).sum(), _DIRECTION_DOUBT * size_km / least_sigma)
    if not sigmas <= LARGEST_ERROR_SIGMAS:
        raise InputError(
            f"the position at {state.epoch} may be off by {length(size_km, 2)}, which is {sigmas:.2g} sigmas of the "
            f"cloud, and the limit is {LARGEST_ERROR_SIGMAS:g}: {how.cause}. "
            "Choose a tabulated epoch, or export the ephemeris with shorter steps"
        )
    if how.prescribed:
        name, vector = how.prescribed
        shift_km, shift_km_s = np.linalg.norm(vector.reshape(2, 3) - [state.position_km, state.velocity_km_s], axis=1)
        unnoticed_km = min(_AGREEMENT_KM, LARGEST_ERROR_SIGMAS / 10 * least_sigma)
        if shift_km < unnoticed_km and shift_km_s < _AGREEMENT_KM_S:
            state = replace(state, position_km=vector[:3], velocity_km_s=vector[3:])
            method, size_km = f"by {name}", size_km + shift_km
    remark = f"the state is interpolated {method}, to within about {length(max(size_km, _FINEST_KM), 2)}"
    return replace(state, remarks=(remark, *state.remarks))
