"""One end of a transfer as read, with what the user should be told about it."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.endpoints.endpoint import Endpoint


@dataclass(frozen=True)
class End:
    endpoint: Endpoint
    notes: tuple[str, ...] = ()
    velocity_km_s: list[float] | None = None
    warnings: tuple[str, ...] = ()
    caption: str = ""
    """What a file of samples or a gridded density says in its own words, which may name a frame or a centre."""


def length(value_km: float, digits: int = 4) -> str:
    """In metres below a kilometre."""
    value, unit = (1e3 * value_km, "m") if value_km < 0.9999 else (value_km, "km")
    return f"{float(f'{value:.{digits}g}'):g} {unit}"


def sigmas(endpoint: Endpoint) -> str:
    """The principal sigmas, smallest first."""
    return "sigmas " + ", ".join(map(length, np.sqrt(np.linalg.eigvalsh(endpoint.covariance_km2))))
