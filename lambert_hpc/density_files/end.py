"""One end of a transfer as read, with what the user should be told about it."""

from dataclasses import dataclass

from lambert_hpc.endpoints.endpoint import Endpoint


@dataclass(frozen=True)
class End:
    endpoint: Endpoint
    notes: tuple[str, ...] = ()
    velocity_km_s: list[float] | None = None
    warnings: tuple[str, ...] = ()
    caption: str = ""
    """What a file of samples or a gridded density says in its own words, which may name a frame or a centre."""
