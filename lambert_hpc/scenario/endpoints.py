"""The [start] and [target] sections."""

from pathlib import Path

from lambert_hpc.physics.endpoint import Endpoint
from lambert_hpc.physics.gaussian import Gaussian, Mixture
from lambert_hpc.scenario.table import Table, check_keys


def read_endpoint(table: Table, folder: Path) -> Endpoint:
    check_keys(table, ("mean_km", "sigma_km", "covariance_km2", "components", "velocity_km_s"))
    if "components" in table:
        return Mixture([part["weight"] for part in table["components"]], [_gaussian(p) for p in table["components"]])
    return _gaussian(table)


def _gaussian(table: Table) -> Gaussian:
    return Gaussian(table.get("mean_km"), table.get("covariance_km2"), sigma_km=table.get("sigma_km"))
