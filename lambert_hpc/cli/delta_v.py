"""The distributions of a flight's burns, as `solve` and `fly` print them."""

from collections.abc import Iterator
from typing import Any

_MOST_COMPONENTS = 32
"""The most components of one end that are printed. The file has them all."""


def delta_v_lines(results: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and the figures of each burn in a summary, or in a report of flights."""
    burns = {"departure": results.get("departure_delta_v_km_s")}
    for n, point in enumerate(results.get("waypoints", ()), 1):
        planned = point.get("burn", False) and not point["given"]
        burns[f"waypoint {n}" + " (mid-course burn)" * planned] = point["delta_v_km_s"]
    burns |= {name: results.get(f"{name}_delta_v_km_s") for name in ("arrival", "total")}
    yield from ((name, _burn_text(burn)) for name, burn in burns.items() if burn)
    for name, key, unit in (
        ("C3", "departure_c3_km2_s2", "km^2/s^2"),
        ("declination", "departure_declination_deg", "degrees"),
    ):
        if key in results:
            yield name, _spread_text(results[key], unit)
    for side in ("start", "target"):
        for n, row in enumerate(results.get(f"{side}_components", [])[:_MOST_COMPONENTS], 1):
            own = {key.partition("_")[0]: burn for key, burn in row.items() if key != "share" and burn}
            for end, burn in own.items():
                yield f"{side} component {n} ({row['share']:.1%}), {end}", _burn_text(burn)


def _burn_text(burn: dict[str, Any]) -> str:
    unit, scale = ("m/s", 1e3) if (burn["mean"] or 0) < 1 else ("km/s", 1.0)
    text = _spread_text(burn, unit, scale)
    if (correction := burn.get("correction", {}).get("percentiles", {}).get("99")) is None:
        return text
    return (
        f"{text}; the mean's burn {scale * burn['of_mean']:.6g}, and 99% of corrections under {scale * correction:.3g}"
    )


def _spread_text(own: dict[str, Any], unit: str, scale: float = 1.0) -> str:
    mean, sigma, high = (scale * size for size in (own["mean"], own["standard_deviation"], own["percentiles"]["99"]))
    return f"{mean:.6g} {unit}, sigma {sigma:.3g}, 99th percentile {high:.6g}"
