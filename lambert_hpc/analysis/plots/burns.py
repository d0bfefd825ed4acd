"""The distribution of each burn, over the flights."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lambert_hpc.analysis.flights.file import JUMPS
from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.flights.burns import END_BURNS

_MOST_WAYPOINTS = 5
"""The most waypoints with a panel of their own. The planned burns come first, and the rest are added up."""

_SHOWN = 0.999
"""The share of the flights that a panel's axis holds."""


@style.styled()
def draw_burns(scene: Scene) -> Figure:
    if not (burns := _burns(scene)):
        raise InputError("no end has an orbit, and there is no waypoint, so there is no burn to draw")
    columns = len(burns) if len(burns) <= 4 else math.ceil(len(burns) / 2)
    rows = math.ceil(len(burns) / columns)
    figure = style.new_figure(min(style.PAGE_WIDTH_IN, style.COLUMN_WIDTH_IN * columns), 0.4 + 1.8 * rows)
    for n, (title, burn) in enumerate(burns.items()):
        _draw_burn(
            panel := figure.add_subplot(rows, columns, n + 1), *burn, style.ORANGE if title == "total" else style.BLUE
        )
        panel.set(title=f"{title}\n{panel.get_title()}", ylabel="" if n % columns else "share of flights (%)")
    keys = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    style.legend_below(figure, list(keys.values()))
    return figure


def _burns(scene: Scene) -> dict[str, tuple[Array, dict[str, Any]]]:
    """For each panel's title, the flights' burns and the summary's figures."""
    flown, summary, burns = scene.paths.burns_km_s, scene.summary, {}
    ends = [(flown[name], summary.get(name, {})) if name in flown else None for name in END_BURNS]
    points = summary.get("waypoints", []) if JUMPS in flown else []
    own = sorted(range(len(points)), key=lambda n: not (points[n].get("burn") or points[n]["given"]))
    own = own if len(own) <= _MOST_WAYPOINTS else own[: _MOST_WAYPOINTS - 1]
    for n in sorted(own):
        name = "mid-course burn" if points[n]["time_s"] in scene.burns_s else f"waypoint {n + 1}"
        when = style.time_label(points[n]["time_s"], scene.flight_time_s)
        burns[f"{name}, {when}"] = flown[JUMPS][:, n], points[n]["delta_v_km_s"]
    if points[len(own) :]:
        burns[f"{len(points) - len(own)} other waypoints"] = np.delete(flown[JUMPS], own, axis=1).sum(axis=1), {}
    burns = ({"departure": ends[0]} if ends[0] else {}) | burns | ({"arrival": ends[1]} if ends[1] else {})
    if all(ends):
        burns["total"] = np.sum([sizes for sizes, _ in burns.values()], axis=0), summary.get("total_delta_v_km_s", {})
    return burns


def _draw_burn(panel: Axes, sizes_km_s: Array, figures: dict[str, Any], colour: str) -> None:
    low, high, highest = np.nanquantile(sizes_km_s, [1 - _SHOWN, 0.99, _SHOWN])
    unit, of_mean = style.Unit.of_speed(high), figures.get("of_mean")
    counts, edges = np.histogram(sizes_km_s / unit.km, 40, (low / unit.km, highest / unit.km))
    panel.stairs(100 * counts / len(sizes_km_s), edges, fill=True, color=colour, alpha=0.55)
    if of_mean is not None:
        panel.axvline(of_mean / unit.km, color="black", linewidth=0.7, linestyle=":", label="the mean's burn")
    panel.axvline(np.nanmean(sizes_km_s) / unit.km, color="black", linewidth=0.7, label="mean")
    panel.axvline(high / unit.km, color="#c0392b", linewidth=0.9, linestyle="--", label="99th percentile")
    digits = 2 + math.ceil(math.log10(high / max(high - low, 1e-6 * high)) + 1e-9) if high else 1
    panel.set(
        xlabel=f"Δv ({unit.name})", title=f"99% under {high / unit.km:#.{digits}g} {unit.name}".replace(". ", " ")
    )
    panel.locator_params(axis="x", nbins=3)
