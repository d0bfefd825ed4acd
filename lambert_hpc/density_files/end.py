"""What a reader of densities returns."""

from dataclasses import dataclass

from lambert_hpc.endpoints.endpoint import Endpoint


@dataclass(frozen=True)
class End:
    """An endpoint, with what the user should be told about how it was read."""

    endpoint: Endpoint
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    caption: str = ""
    """What the file says in its own words, which may name a frame or a centre."""
