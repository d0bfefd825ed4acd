"""The distributions of a flight's burns, as `solve` and `fly` print them."""

from collections.abc import Iterator
from typing import Any


def delta_v_lines(results: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and the figures of each burn in a summary, or in a report of flights."""
    burns = {"departure": results.get("departure_delta_v_km_s")}
    burns |= {f"waypoint {n}": point["delta_v_km_s"] for n, point in enumerate(results.get("waypoints", ()), 1)}
    burns |= {name: results.get(f"{name}_delta_v_km_s") for name in ("arrival", "total")}
    units = {"C3": "km^2/s^2", "declination": "degrees"}
    burns |= {"C3": results.get("departure_c3_km2_s2"), "declination": results.get("departure_declination_deg")}
    for name, size in burns.items():
        if size:
            spread = f"{size['mean']:.6g} {units.get(name, 'km/s')}, sigma {size['standard_deviation']:.3g}"
            yield name, f"{spread}, 99th percentile {size['percentiles']['99']:.6g}"
