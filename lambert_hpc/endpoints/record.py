"""Endpoints from the records that they describe themselves with."""

from typing import Any

from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid

_KINDS = {"gaussian": Gaussian, "mixture": Mixture, "box": UniformBox, "ellipsoid": UniformEllipsoid}
"""The endpoints whose descriptions are their arguments."""


def endpoint_from_record(record: dict[str, Any]) -> Endpoint | None:
    """The endpoint that gave this description, or None for a kind whose data is not in it."""
    kind, arguments = _KINDS.get(record["kind"]), {key: value for key, value in record.items() if key != "kind"}
    if kind is Mixture:
        arguments["components"] = [endpoint_from_record(component) for component in record["components"]]
    return kind(**arguments) if kind else None
