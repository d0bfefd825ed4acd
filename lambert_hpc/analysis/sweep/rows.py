"""What a sweep keeps of each case, and sweep.csv."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

FORMAT_VERSION = 1
BURNS = "departure", "arrival", "total"
CONVERGED = "converged"
FINAL = "final"
"""In the row of a case that failed: whether it would fail with any memory and on any number of ranks."""

Row = dict[str, Any]

_PERCENTILES = "50", "95", "99"
_OF_ROUTE = "arc", "revolutions", "branch"
_OF_PLANETS = "departure_c3_km2_s2", "departure_declination_deg", "arrival_v_infinity_km_s"
_COLUMNS = (
    "status",
    "cost_km2_s",
    "cost_error_km2_s",
    *(f"{burn}_delta_v_{name}_km_s" for burn in BURNS for name in ("mean", "sigma", *(f"p{n}" for n in _PERCENTILES))),
    "waypoints_delta_v_mean_km_s",
    "mid_course_burns",
    "mid_course_delta_v_km_s",
    *(f"{burn}_{name}_km_s" for burn in BURNS for name in ("delta_v_of_mean", "correction_p99")),
    *_OF_PLANETS,
    "flight_time_s",
    *_OF_ROUTE,
    "legs",
    "swept_angle_deg",
    "lowest_altitude_km",
    "method",
    "iterations",
    "wall_s",
    "reason",
    "warning",
    "format_version",
)


def row_of(summary: dict[str, Any]) -> Row:
    row = {key: summary[key] for key in ("status", "cost_km2_s", "flight_time_s", "method", "iterations", "wall_s")}
    row["cost_error_km2_s"] = (summary["estimated_errors"] or {}).get("cost_km2_s")
    row["warning"] = "; ".join(summary["warnings"])
    for burn in BURNS:
        if size := summary.get(f"{burn}_delta_v_km_s"):
            figures = {"mean": size["mean"], "sigma": size["standard_deviation"]}
            figures |= {f"p{n}": size["percentiles"][n] for n in _PERCENTILES}
            row |= {f"{burn}_delta_v_{name}_km_s": figure for name, figure in figures.items()}
            row[f"{burn}_delta_v_of_mean_km_s"] = size["of_mean"]
            row[f"{burn}_correction_p99_km_s"] = size["correction"]["percentiles"]["99"]
    row |= {key: summary[key]["mean"] for key in _OF_PLANETS if key in summary}
    waypoints = summary.get("waypoints", [])
    row |= {
        "legs": 1 + len(waypoints),
        "waypoints_delta_v_mean_km_s": sum(w["delta_v_km_s"]["mean"] for w in waypoints),
    }
    if "arc" in summary:
        row |= {key: summary["route"][key] for key in _OF_ROUTE}
        burns = [burn["delta_v_km_s"] for burn in summary["route"]["mid_course_burns"]]
        row |= {"mid_course_burns": len(burns), "mid_course_delta_v_km_s": sum(burns)}
        row |= {key: summary["arc"][key] for key in ("swept_angle_deg", "lowest_altitude_km")}
    return row


def completed(row: Row) -> Row:
    """A row with exactly the columns of sweep.csv that follow the varied keys. What its case lacks is None."""
    blanks = {key: row.get(key) or None for key in ("reason", "warning")}
    return {key: row.get(key) for key in _COLUMNS} | blanks | {"format_version": FORMAT_VERSION}


def is_settled(row: Row) -> bool:
    """Whether another run of the case would gain nothing."""
    if row["status"] == CONVERGED or FINAL in row:
        return bool(row.get(FINAL, True))
    return not re.search("is too large|ranks cannot share", row["reason"])  # Release 0.2.0 left only these words.


def best_burn(rows: Iterable[Row]) -> str | None:
    """The burn to judge cases by: the total, or that of the one end whose orbit is known."""
    keys = {key for row in rows for key, value in row.items() if value is not None}
    return next((burn for burn in BURNS[::-1] if f"{burn}_delta_v_mean_km_s" in keys), None)


def csv_text(names: list[str], rows: Iterable[Row]) -> str:
    """The text of sweep.csv, for completed rows and the names of the varied keys."""
    text = io.StringIO()
    writer = csv.DictWriter(text, [*names, *_COLUMNS], lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {key: _as_text(row[key] or "") for key in ("reason", "warning")} for row in rows)
    return text.getvalue()


def _as_text(reason: str) -> str:
    """A reason on one line. It may begin with the user's words, which a spreadsheet must not take for a formula."""
    reason = " ".join(reason.encode(errors="backslashreplace").decode().split())
    return f"'{reason}" if reason.startswith(("=", "+", "-", "@")) else reason
