"""The delta-v of a flight, gathered leg by leg from one swarm of spacecraft."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array
from lambert_hpc.flights.statistics import PERCENTILES
from lambert_hpc.grids.wall import length
from lambert_hpc.scenario.model import Scenario


@dataclass(frozen=True)
class Crossing:
    """A swarm's flight over one leg, with a row for each spacecraft. It is the same on every rank."""

    departure_km_s: Array
    arrival_km: Array
    arrival_km_s: Array


@dataclass(frozen=True)
class Burns:
    """The swarm at the end of a leg, and the burns up to there."""

    position_km: Array | None = None
    velocity_km_s: Array | None = None
    """The velocity before the next burn. At the start it is the orbit's, if that is known."""
    total_km_s: Array | float = 0.0
    made: list[dict[str, Any] | None] = field(default_factory=list)
    """The figures of the burn that began each leg, or None for a departure from no known orbit."""
    icrf_pole: Array | None = None
    """The pole that the next burn's declination is measured from, if it leaves a planet."""

    @classmethod
    def leaving(cls, scenario: Scenario) -> "Burns":
        orbit, pole = (
            None if own is None else np.array(own) for own in (scenario.start_velocity_km_s, scenario._icrf_pole)
        )
        return cls(velocity_km_s=orbit, icrf_pole=pole)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Burns":
        """The inverse of `vars`, through JSON."""
        arrays = {key: np.array(value) for key, value in record.items() if key != "made" and value is not None}
        return cls(**arrays, made=record["made"])

    def after(self, crossing: Crossing) -> "Burns":
        """The swarm at the end of one more leg, with the burn that began it."""
        figures, total_km_s = None, self.total_km_s
        if self.velocity_km_s is not None:
            jumps = crossing.departure_km_s - self.velocity_km_s
            total_km_s = total_km_s + length(jumps)
            figures = {
                "delta_v_km_s": distribution(length(jumps)),
                "jump_mean_km_s": jumps.mean(axis=0),
                "jump_rms_km_s": np.sqrt(np.mean(length(jumps) ** 2)),
            }
            if self.icrf_pole is not None:
                sines = np.clip(jumps @ self.icrf_pole / length(jumps), -1, 1)
                figures["c3_km2_s2"] = distribution(length(jumps) ** 2)
                figures["declination_deg"] = distribution(np.degrees(np.arcsin(sines)))
        return Burns(crossing.arrival_km, crossing.arrival_km_s, total_km_s, [*self.made, figures])

    def results(self, orbit_km_s: ArrayLike | None) -> dict[str, Any]:
        """The summary's keys for the ends and the total, once the swarm has arrived beside this orbit."""
        departure = self.made[0] if self.made else None
        results = {f"departure_{key}": own for key, own in (departure or {}).items() if not key.startswith("jump")}
        if orbit_km_s is not None and self.velocity_km_s is not None:
            arrival_km_s = length(self.velocity_km_s - np.asarray(orbit_km_s))
            results["arrival_delta_v_km_s"] = distribution(arrival_km_s)
            if departure:
                results["total_delta_v_km_s"] = distribution(self.total_km_s + arrival_km_s)
        return results


def distribution(values: Array) -> dict[str, Any]:
    percentiles = dict(zip(map(str, PERCENTILES), np.percentile(values, PERCENTILES), strict=True))
    return {"mean": values.mean(), "standard_deviation": values.std(), "percentiles": percentiles}
