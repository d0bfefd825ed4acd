"""The delta-v of a swarm's flights, gathered leg by leg. `solve` and `fly` both take their figures from here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices, Mask, dot
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.flights.paths import BLOCK, ORBITS, Paths
from lambert_hpc.flights.statistics import distribution, even_normals, mean_of, quantiles
from lambert_hpc.grids.wall import length
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.scenario.record import orbits_from_record

GOAL = 0.05
"""The error allowed in a burn's mean and percentiles, as a share of its 99th percentile, at an accuracy of 1."""

FINEST_ACCURACY = 0.25
"""The accuracy below which that goal falls no further. It then takes 128,000 flights."""

VELOCITY_KEYS = "start_velocity_km_s", "target_velocity_km_s"
END_BURNS = "departure_delta_v_km_s", "arrival_delta_v_km_s"

Figures = dict[str, Any]


@dataclass(frozen=True)
class Crossing:
    """A swarm's flight over one leg, with a row for each spacecraft."""

    departure_km: Array
    departure_km_s: Array
    arrival_km: Array
    arrival_km_s: Array


@dataclass(frozen=True)
class Burns:
    """The swarm at the end of a leg, and its burns up to there."""

    position_km: Array | None = None
    velocity_km_s: Array | None = None
    """The velocity before the next burn."""
    total_km_s: Array | float = 0.0
    corrections_km_s: Array | float = 0.0
    """The sum of the burns' distances from their means. A checkpoint of version 2 lacks it, and it is then NaN."""
    made: list[Figures | None] = field(default_factory=list)
    """The figures of the burn that began each leg, or None for a departure from no known orbit."""
    departure_km_s: Array | None = None
    """The first burn, as vectors."""
    origin: Indices | None = None
    """The part of the start that each spacecraft came from."""

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Burns":
        """The inverse of `vars`, through JSON."""
        record = {"corrections_km_s": math.nan if record["made"] else 0.0} | record
        arrays = {key: np.array(value) for key, value in record.items() if key != "made" and value is not None}
        return cls(**arrays, made=record["made"])


@dataclass(frozen=True)
class Budget:
    """Measures burns from the orbits at the two ends. Each rank has the rows of its own blocks. It is collective."""

    orbits: Sequence[Motion]
    icrf_pole: Sequence[float] | None = None
    """The pole that the departure's declination is measured from, if it leaves a planet."""
    at_planet: bool = False
    """Whether the target is a planet, so that the arrival's burn is its v-infinity."""
    comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_SELF)
    seed: int = 0
    first_block: int = 0

    @classmethod
    def of_record(cls, scenario: dict[str, Any], **rest: Any) -> "Budget":
        """For a stored scenario."""
        planets = scenario.get("planets", {})
        return cls(orbits_from_record(scenario), scenario.get("icrf_pole"), "target" in planets, **rest)

    def after(self, burns: Burns, crossing: Crossing) -> Burns:
        """The swarm at the end of one more leg, with the burn that began it."""
        if burns.made:
            jumps = crossing.departure_km_s - np.asarray(burns.velocity_km_s)
        else:
            origin, jumps = self.at_end(0, crossing.departure_km, crossing.departure_km_s)
            burns = replace(burns, origin=origin, departure_km_s=jumps)
        burns = replace(burns, position_km=crossing.arrival_km, velocity_km_s=crossing.arrival_km_s)
        if jumps is None:
            return replace(burns, made=[None])
        own, sizes = self._burn(jumps), length(jumps)
        figures = {"delta_v_km_s": own, "jump_mean_km_s": own["mean_vector"]}
        figures["jump_rms_km_s"] = np.sqrt(mean_of(self.comm, sizes**2))
        if self.icrf_pole is not None and not burns.made:
            sines = np.clip(dot(jumps, np.array(self.icrf_pole)) / sizes, -1, 1)
            figures["c3_km2_s2"] = distribution(self.comm, sizes**2)
            figures["declination_deg"] = distribution(self.comm, np.degrees(np.arcsin(sines)))
        return replace(_with(burns, jumps, own), made=[*burns.made, figures])

    def results(self, burns: Burns) -> Figures:
        """The keys for the two ends, the total and any components, once the swarm has arrived."""
        assert burns.position_km is not None
        departure = burns.made[0] or {}
        results = {f"departure_{key}": own for key, own in departure.items() if not key.startswith("jump")}
        place, jumps = self.at_end(1, burns.position_km, np.asarray(burns.velocity_km_s))
        if jumps is not None:
            own = results["arrival_delta_v_km_s"] = self._burn(jumps)
            if self.at_planet:
                results["arrival_v_infinity_km_s"] = distribution(self.comm, length(jumps))
            if departure:
                whole, means = _with(burns, jumps, own), [made["jump_mean_km_s"] for made in burns.made if made]
                of_means = np.linalg.norm([*means, own["mean_vector"]], axis=1).sum()
                results["total_delta_v_km_s"] = self._figures(whole.total_km_s, of_means, whole.corrections_km_s)
        ends = dict(zip(END_BURNS, (burns.departure_km_s, jumps), strict=True))
        for side, orbit, parts in zip(("start", "target"), self.orbits, (burns.origin, place), strict=True):
            if orbit.listed and parts is not None:
                results[f"{side}_components"] = [self._row(parts == n, ends) for n in range(len(orbit.weights))]
        return results

    def at_end(self, end: int, points_km: Array, velocities_km_s: Array) -> tuple[Indices, Array | None]:
        """The part of an end that each spacecraft belongs to, and its burn from or to an orbit that is drawn for it."""
        orbit, parts, orbits_km_s = self.orbits[end], np.empty(len(points_km), int), np.empty_like(points_km)
        for first in range(0, len(points_km), BLOCK):
            stream = np.random.default_rng([self.seed, ORBITS, end, self.first_block + first // BLOCK])
            count, own = len(points_km[first : first + BLOCK]), slice(first, first + BLOCK)
            parts[own] = orbit.parts_of(points_km[own], stream.random(BLOCK)[:count])
            orbits_km_s[own] = orbit.velocities_at(points_km[own], parts[own], even_normals(BLOCK, stream)[:count])
        return parts, None if orbit.mean_km_s is None else (1 - 2 * end) * (velocities_km_s - orbits_km_s)

    def end_burns_km_s(self, paths: Paths) -> dict[str, Array]:
        """The size of each path's burn at each end whose orbit is known, under the names in `END_BURNS`."""
        places = (paths.position_km[:, end] for end in (0, -1))
        ends = zip(places, (paths.leg_velocities_km_s[:, 0, 0], paths.leg_velocities_km_s[:, -1, 1]), strict=True)
        burns = zip(END_BURNS, (self.at_end(end, *own)[1] for end, own in enumerate(ends)), strict=True)
        return {name: length(jumps) for name, jumps in burns if jumps is not None}

    @property
    def known_burns(self) -> list[str]:
        return [name for name, orbit in zip(END_BURNS, self.orbits, strict=True) if orbit.mean_km_s is not None]

    def _row(self, chosen: Mask, ends: dict[str, Array | None]) -> Figures:
        count, whole = global_sum(self.comm, [chosen.sum(), len(chosen)])
        known = {key: jumps for key, jumps in ends.items() if jumps is not None}
        return {"share": count / whole} | {
            key: self._burn(own, chosen) if count > 1 else None for key, own in known.items()
        }

    def _burn(self, jumps_km_s: Array, chosen: Mask | None = None) -> Figures:
        mean = mean_of(self.comm, jumps_km_s, chosen)
        figures = self._figures(length(jumps_km_s), np.linalg.norm(mean), length(jumps_km_s - mean), chosen)
        return figures | {"mean_vector": mean}

    def _figures(self, sizes: Any, of_mean: Any, corrections: Any, chosen: Mask | None = None) -> Figures:
        """The distribution of a burn's size. Two standard errors of a rank, either way, give its sampling error."""
        own = sizes if chosen is None else sizes[chosen]
        doubt = 2 * math.sqrt(0.99 * 0.01 / global_sum(self.comm, len(own)))
        return distribution(self.comm, sizes, chosen) | {
            "sampling_error": np.ptp(quantiles(self.comm, own, np.array([0.99 - doubt, 0.99 + doubt]))) / 2,
            "of_mean": of_mean,
            "correction": distribution(self.comm, corrections, chosen),
        }


def _with(burns: Burns, jumps_km_s: Array, figures: Figures) -> Burns:
    corrections_km_s = burns.corrections_km_s + length(jumps_km_s - figures["mean_vector"])
    return replace(burns, total_km_s=burns.total_km_s + length(jumps_km_s), corrections_km_s=corrections_km_s)


def burn_warnings(results: Figures, accuracy: float) -> Iterator[str]:
    """A sentence for the first burn whose tail is too long for the flights to measure it to its goal."""
    goal = GOAL * max(accuracy, FINEST_ACCURACY)
    for name in ("total", "departure", "arrival"):
        burn = results.get(f"{name}_delta_v_km_s") or {}
        if "sampling_error" in burn and (error := burn["sampling_error"]) > goal * (high := burn["percentiles"]["99"]):
            yield (
                f"the {name} delta-v has a long tail, so its 99th percentile is known only to {error / high:.1%}, and "
                f"the goal is {goal:.1%}: take it from `fly` with more --samples"
            )
            return
