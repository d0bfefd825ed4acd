"""The figure of a sweep: curves for one varied value, and a porkchop plot for two."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.rows import BURNS, Row, best_burn
from lambert_hpc.arrays import Array

_COLOURS = {"departure": style.BLUE, "arrival": style.GREEN, "total": style.ORANGE}
_FAILED = "#b9b9b9"
_LEAST = {
    "marker": "*",
    "markersize": 8,
    "color": "white",
    "markeredgecolor": "black",
    "markeredgewidth": 0.6,
    "ls": "",
}
_BURNT = {"marker": ".", "markersize": 3.5, "color": "#c0392b", "markeredgewidth": 0, "ls": ""}
_COST = "cost (km²/s)"
_SHADES = LinearSegmentedColormap.from_list("valley", ["#4f9fd1", "#a8dbc4", "#f4f2c2", "#fdfdfb"])
_NAMES = {"transfer.epoch": "departure date", "start.epoch": "departure date", "target.epoch": "arrival date"}
_UNITS = {"km2_s": "km²/s", "km3_s2": "km³/s²", "km2": "km²", "deg_s": "degrees/s", "deg": "degrees"}
_KEY = re.compile(rf"(?:transfer\.)?(.+?)(?:_({'|'.join(_UNITS)}|km_s|km|s))?(?:\.(\d+))?")
"""A varied key's words, its unit and any entry of a list."""

_VALLEY = 10.0
"""A porkchop plot is read for its valley, so its colours end at this multiple of the least value."""

_COLOURED = 0.3, 0.9
"""The least and the greatest share of the cases that the colours span, whatever the valley's depth."""


def save_sweep(axes: Sequence[Axis], rows: list[Row], path_without_suffix: Path) -> None:
    """Draw and save the figure. `rows` has every case, with the last axis running fastest."""
    style.save(draw_curves(axes[0], rows) if len(axes) == 1 else draw_porkchop(axes, rows), path_without_suffix)


@style.styled()
def draw_curves(axis: Axis, rows: list[Row]) -> Figure:
    """The cost and any burns, against one varied key."""
    rows, places = [rows[n] for n in np.argsort(_places(axis))], np.sort(_places(axis))
    with_burns, cost = best_burn(rows) is not None, _column(rows, "cost_km2_s")
    figure = style.new_figure(style.PAGE_WIDTH_IN if with_burns else style.COLUMN_WIDTH_IN, 2.9)
    panels = figure.subplots(1, 1 + with_burns, squeeze=False, sharex=True)[0]
    panels[0].plot(places, cost, marker="o", color=style.GREY)
    panels[0].set_ylabel(_COST)
    keys, speeds = [], (_column(rows, f"{best_burn(rows)}_delta_v_p99_km_s") if with_burns else np.ones(1))
    unit = style.Unit.of_speed(float(np.nanmax(speeds)))
    for burn in BURNS:
        mean, high = (_column(rows, f"{burn}_delta_v_{name}_km_s") / unit.km for name in ("mean", "p99"))
        if np.isfinite(mean).any():
            keys += panels[1].plot(places, mean, marker="o", color=_COLOURS[burn], label=burn)
            panels[1].plot(places, high, color=_COLOURS[burn], linewidth=0.7, linestyle="--")
    if with_burns:
        panels[1].set(ylabel=f"mean Δv ({unit.name})", ylim=(0, None))
        keys.append(Line2D([], [], color=style.GREY, linewidth=0.7, linestyle="--", label="99th percentile"))
        if (burnt := _column(rows, "mid_course_burns") > 0).any():
            marks = places[burnt], _column(rows, f"{best_burn(rows)}_delta_v_mean_km_s")[burnt] / unit.km
            keys += panels[1].plot(*marks, label="with a mid-course burn", **style.BURN)
    for panel in panels:
        _label(panel, panel.xaxis, axis)
    if len(unsolved := places[np.isnan(cost)]):
        look = {"marker": "x", "ls": "", "color": "black", "clip_on": False, "label": "not solved"}
        crosses = [
            panel.plot(unsolved, 0 * unsolved, transform=panel.get_xaxis_transform(), **look) for panel in panels
        ]
        keys += crosses[0]
    if keys:
        style.legend_below(figure, keys)
    return figure


@style.styled()
def draw_porkchop(axes: Sequence[Axis], rows: list[Row]) -> Figure:
    """Maps of any C3 and v-infinity, and of the delta-v, or else of the cost. Each case has a cell of its own."""
    (x, y), order = (np.sort(_places(axis)) for axis in axes), np.ix_(*(np.argsort(_places(axis)) for axis in axes))

    def grid(key: str) -> Array:
        return _column(rows, key).reshape(len(x), len(y))[order].T

    maps = _maps(rows)
    columns, lines = min(len(maps), 2), (len(maps) + 1) // 2
    figure = style.new_figure(style.PAGE_WIDTH_IN if maps[1:] else 1.3 * style.COLUMN_WIDTH_IN, 0.5 + 2.9 * lines)
    burnt = np.nonzero(grid("mid_course_burns") > 0)
    for n, (key, name, unit, size) in enumerate(maps):
        panel, values = figure.add_subplot(lines, columns, n + 1), grid(key) / size
        levels = _levels(values)
        colours = {"cmap": _SHADES, "norm": BoundaryNorm(levels, 256, extend="max"), "rasterized": True}
        panel.pcolormesh(_edges(x, axes[0]), _edges(y, axes[1]), values, **colours)
        _label(panel, panel.xaxis, axes[0])
        _label(panel, panel.yaxis, axes[1])
        inner = levels[(levels > np.nanmin(values)) & (levels < np.nanmax(values))]
        if min(values.shape) > 1 and len(inner):
            contours = panel.contour(x, y, np.ma.masked_invalid(values), inner, colors="#1b2733", linewidths=0.5)
            panel.clabel(contours, fmt="%.10g", fontsize=6, inline_spacing=2)
        row, column = np.unravel_index(np.nanargmin(values), values.shape)
        panel.plot(x[burnt[1]], y[burnt[0]], **_BURNT)
        panel.plot(x[column], y[row], **_LEAST)
        panel.set(facecolor=_FAILED, title=f"{name} ({unit}), least {np.nanmin(values):.4g}")
    keys = [
        Line2D([], [], label="least", **_LEAST),
        *[Line2D([], [], label="with a mid-course burn", **_BURNT)] * bool(len(burnt[0])),
    ]
    style.legend_below(figure, keys + [Patch(color=_FAILED, label="not solved")] * bool(np.isnan(values).any()))
    return figure


def _maps(rows: list[Row]) -> list[tuple[str, str, str, float]]:
    """For each map: its column, its name, its unit, and the size of that unit in the column's."""
    if not (burn := best_burn(rows)):
        return [("cost_km2_s", "cost", "km²/s", 1.0)]
    maps = [
        ("departure_c3_km2_s2", "departure C3", "km²/s²", 1.0),
        ("arrival_v_infinity_km_s", "arrival v∞", "km/s", 1.0),
    ]
    unit = style.Unit.of_speed(float(np.nanmin(_column(rows, f"{burn}_delta_v_mean_km_s"))))
    for key, name in ("mean", "mean"), ("p99", "99th percentile"):
        maps.append((f"{burn}_delta_v_{key}_km_s", f"{burn} Δv, {name}", unit.name, unit.km))
    return [own for own in maps if np.isfinite(_column(rows, own[0])).any()]


def _column(rows: list[Row], key: str) -> Array:
    return np.array([row[key] for row in rows], dtype=float)


def _dates(axis: Axis) -> Array | None:
    """An axis's values as matplotlib's dates, if they are dates in ISO's form."""
    with suppress(ValueError):
        if axis.name.endswith(".epoch"):
            return np.asarray(
                dates.date2num([np.datetime64(str(date).removesuffix("Z"), "us") for date in axis.values])
            )
    return None


def _is_numeric(axis: Axis) -> bool:
    return all(isinstance(value, float) for value in axis.values)


def _places(axis: Axis) -> Array:
    """Where the values stand on a plot's axis. Words and lists stand at 0, 1, 2 and so on."""
    if _is_numeric(axis):
        return np.array(axis.values) / _named(axis)[1]
    return np.arange(float(len(axis.values))) if (days := _dates(axis)) is None else days


def _edges(places: Array, axis: Axis) -> Array:
    """The borders of the cells round places that are in order."""
    scaled = np.log(places) if axis.logarithmic else places
    padded = np.pad(scaled, 1, "reflect", reflect_type="odd") if len(places) > 1 else scaled + np.arange(-1, 2)
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if axis.logarithmic else edges)


def _named(axis: Axis) -> tuple[str, float]:
    """An axis's name in plain words with a unit that suits its values, and the size of that unit in the key's."""
    if axis.name in _NAMES and _dates(axis) is not None:
        return _NAMES[axis.name], 1.0
    words, ending, entry = _KEY.fullmatch(axis.name).groups()  # type: ignore[union-attr]
    name = words.replace(".", " ").replace("_", " ").replace("epsilon", "noise ε") + f", entry {entry}" * bool(entry)
    if not (ending and _is_numeric(axis)):
        return name, 1.0
    largest = float(np.abs(axis.values).max())
    fitted = {"km": style.Unit.fitting(min(largest, 1)), "km_s": style.Unit.of_speed(largest)}.get(ending)
    unit, size = style.time_unit(largest) if ending == "s" else astuple(fitted) if fitted else (_UNITS[ending], 1.0)
    return f"{name} ({unit})", size


def _label(panel: Axes, ruler: PlotAxis, axis: Axis) -> None:
    ruler.set_label_text(_named(axis)[0], parse_math=False)
    if axis.logarithmic:
        (panel.set_xscale if ruler is panel.xaxis else panel.set_yscale)("log")
    if _dates(axis) is not None:
        ruler.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ruler.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif not _is_numeric(axis):
        ruler.set_ticks(_places(axis), [str(value) for value in axis.values], parse_math=False)


def _levels(values: Array) -> Array:
    """The borders of the colours: round numbers, from just below the least value."""
    least, *bounds = np.nanquantile(values, [0, *_COLOURED])
    least = max(least, bounds[0] / _VALLEY) if least > 0 else least  # A burn of next to nothing has no scale.
    most = float(np.clip(_VALLEY * least, *bounds)) if least > 0 else bounds[1]
    if least <= 0 or most < 4 * least:
        return np.asarray(
            MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(least, max(most, least + 1e-9 * abs(least) + 1e-30))
        )
    steps = [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8] if most < 2 * _VALLEY * least else [1, 2, 5]
    ladder = np.outer(10.0 ** np.arange(np.floor(np.log10(least)), np.log10(most) + 2), steps).ravel()
    return ladder[np.searchsorted(ladder, least, side="right") - 1 : np.searchsorted(ladder, most) + 1]
