"""The legs of a route as they are solved, and the summary of the whole flight."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from lambert_hpc.driver.summary import RESULTS, accuracy_warnings, statement
from lambert_hpc.flights.burns import Burns, burn_warnings
from lambert_hpc.route.legs import Route
from lambert_hpc.storage.files import plain
from lambert_hpc.transfer import midpoint
from lambert_hpc.transfer.observer import LegObserver, budget_of

MIXED = "mixed"
"""The method of a route whose legs were not all solved by one engine."""

_OF_WHOLE = "wall_s", "timing", "ranks"
"""The keys that only the whole flight's summary has."""


@dataclass
class Totals:
    """All that is kept of the finished legs, besides their files."""

    burns: Burns
    legs: list[dict[str, Any]] = field(default_factory=list)
    middle: dict[str, Any] = field(default_factory=dict)
    """The moments at half the flight time, and their errors under `estimated_errors`."""

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Totals":
        return cls(Burns.from_record(record["burns"]), record["legs"], record["middle"])

    def record(self) -> dict[str, Any]:
        return {"burns": vars(self.burns), "legs": self.legs, "middle": self.middle}

    def add(self, summary: dict[str, Any], observer: LegObserver) -> None:
        self.burns = observer.burns
        self.legs.append({key: value for key, value in summary.items() if key not in _OF_WHOLE})
        if observer.series:
            observer.series.add(summary["flight_time_s"] / 2, summary)
            moments, errors = observer.series.answer()
            own = summary["estimated_errors"] or {}
            self.middle = plain(moments | {"estimated_errors": {key: errors[key] + own.get(key, 0) for key in errors}})

    def summary(self, route: Route, failed: dict[str, Any] | None = None) -> dict[str, Any]:
        """The flight's summary without the run's own keys, from all legs, or from those up to one that `failed`."""
        legs = [*self.legs, *([failed] if failed else [])]
        largest, methods = max(legs, key=_work), {leg["method"] for leg in legs}
        names = dict.fromkeys(name for leg in legs for name in leg["diagnostics"])
        summary = {
            **{key: legs[-1][key] for key in ("format_version", "status")},
            "method": legs[0]["method"] if len(methods) == 1 else MIXED,
            "method_reason": legs[0]["method_reason"] if len(methods) == 1 else "each leg has its own",
            **dict.fromkeys(RESULTS),
            **({} if failed else self._results(route)),
            **statement(route.scenario),
            "iterations": sum(leg["iterations"] for leg in legs),
            **{key: _worst([leg[key] for leg in legs]) for key in ("hilbert_distance", "marginal_error")},
            "diagnostics": {name: _worst([leg["diagnostics"].get(name) for leg in legs]) for name in names},
            **{key: largest[key] for key in ("frame", "grid_points", "time_steps")},
        }
        if not failed:
            summary |= (
                {"arc": _whole_arc([leg["arc"] for leg in legs])} if route.trajectories else {}
            ) | route.record()
        of_legs = [f"leg {n}: {text}" for n, leg in enumerate(legs, 1) for text in _warnings(leg, route)]
        return summary | {
            "warnings": [*route.warnings, *of_legs, *burn_warnings(summary, route.scenario.solver.accuracy)],
            "legs": legs,
        }

    def _results(self, route: Route) -> dict[str, Any]:
        legs = self.legs
        first, last = legs[0], legs[-1]
        results = {key: (first if key.startswith("departure") else last)[key] for key in RESULTS if "velocity" in key}
        for key in ("cost_km2_s", "cost_of_edges_km2_s", "duality_gap_km2_s"):
            if all(leg.get(key) is not None for leg in legs):
                results[key] = sum(leg[key] for leg in legs)
        results |= {key: self.middle[key] for key in midpoint.KEYS}
        if all(leg["estimated_errors"] for leg in legs):
            cost = {"cost_km2_s": sum(leg["estimated_errors"]["cost_km2_s"] for leg in legs)}
            results["estimated_errors"] = first["estimated_errors"] | cost | self.middle["estimated_errors"]
        waypoints = [
            {"time_s": point.time_s, "given": route.is_given(point), "burn": bool(planned_km_s)}
            | {"mean_km": point.density.mean_km, "covariance_km2": point.density.covariance_km2}
            | (burn or {})
            for point, burn, planned_km_s in zip(route.waypoints, self.burns.made[1:], route.burns_km_s, strict=True)
        ]
        return results | budget_of(route).results(self.burns) | {"waypoints": waypoints}


def _warnings(leg: dict[str, Any], route: Route) -> Iterable[str]:
    """A leg's warnings, which a checkpoint of release 0.2.0 has not stored."""
    return leg["warnings"] if "warnings" in leg else accuracy_warnings(leg, route.scenario)


def _whole_arc(arcs: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "departure_velocity_km_s": arcs[0]["departure_velocity_km_s"],
        "arrival_velocity_km_s": arcs[-1]["arrival_velocity_km_s"],
        **{key: sum(arc[key] for arc in arcs) for key in ("action_km2_s", "swept_angle_deg")},
        "lowest_altitude_km": min(arc["lowest_altitude_km"] for arc in arcs),
    }


def _work(leg: dict[str, Any]) -> int:
    x, y, z = leg["grid_points"] or (0, 0, 0)
    return int(x * y * z)


def _worst(figures: list[float | None]) -> float | None:
    return max((figure for figure in figures if figure is not None), default=None)
