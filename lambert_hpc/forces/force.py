"""What a force must offer. The solver tabulates it about the flight, and needs no derivative."""

import hashlib
from typing import Protocol

import numpy as np

from lambert_hpc.arrays import Array

_DIGITS = 7
"""The digits of the largest value that a digest keeps. Machines agree far beyond them."""


class Force(Protocol):
    def __call__(self, points_km: Array, times_s: Array) -> Array:
        """V in km^2/s^2 with the shape (times, n), at points of shape (times, n, 3). Times count from the departure."""


def digest(values: Array) -> str:
    """A short text that tells these values from any others, but not from their rounding."""
    largest = float(f"{np.abs(values).max():.1e}") or 1.0
    whole = np.rint(values / largest * 10**_DIGITS).astype("<i8")
    return hashlib.sha256(str(largest).encode() + whole.tobytes()).hexdigest()[:16]


def accelerations(force: Force, points_km: Array, times_s: Array, step_km: float) -> Array:
    """Minus the gradient by central differences, with the shape (times, n, ..., 3). A force may give several values."""
    arms = step_km * np.vstack([np.eye(3), -np.eye(3)])
    values = force((points_km[:, :, None] + arms).reshape(len(times_s), -1, 3), times_s)
    ahead, behind = np.split(values.reshape(*points_km.shape[:2], 6, *values.shape[2:]), 2, axis=2)
    return np.moveaxis((behind - ahead) / (2 * step_km), 2, -1)
