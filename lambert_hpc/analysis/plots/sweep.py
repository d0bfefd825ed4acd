"""The figure of a sweep: curves for one varied value, and a porkchop plot for two."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.rows import BURNS, Row, best_burn
from lambert_hpc.arrays import Array

_COLOURS = {"departure": style.BLUE, "arrival": style.GREEN, "total": style.ORANGE}
_FAILED = "#dcdcdc"
_LEAST = {
    "marker": "*",
    "markersize": 8,
    "color": "white",
    "markeredgecolor": "black",
    "markeredgewidth": 0.6,
    "ls": "",
}
_COST = "cost (km²/s)"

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
    keys = []
    for burn in BURNS:
        mean, high = (_column(rows, f"{burn}_delta_v_{name}_km_s") for name in ("mean", "p99"))
        if np.isfinite(mean).any():
            keys += panels[1].plot(places, mean, marker="o", color=_COLOURS[burn], label=burn)
            panels[1].plot(places, high, color=_COLOURS[burn], linewidth=0.7, linestyle="--")
    if with_burns:
        panels[1].set(ylabel="mean Δv (km/s)", ylim=(0, None))
        keys.append(Line2D([], [], color=style.GREY, linewidth=0.7, linestyle="--", label="99th percentile"))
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
    """Maps of the delta-v, or of the cost if no orbit is known. Each case has a cell, so that none is hidden."""
    burn, (x, y) = best_burn(rows), (np.sort(_places(axis)) for axis in axes)
    order = np.ix_(*(np.argsort(_places(axis)) for axis in axes))
    keys = {"mean": f"{burn}_delta_v_mean_km_s", "99th percentile": f"{burn}_delta_v_p99_km_s"}
    maps = {
        title: _column(rows, key).reshape(len(x), len(y))[order].T
        for title, key in (keys if burn else {"": "cost_km2_s"}).items()
    }
    figure = style.new_figure(style.PAGE_WIDTH_IN if burn else 1.3 * style.COLUMN_WIDTH_IN, 3.6)
    panels = figure.subplots(1, len(maps), squeeze=False, sharex=True, sharey=True)[0]
    levels = _levels(np.array(list(maps.values())))
    colours = {"cmap": "viridis", "norm": BoundaryNorm(levels, 256, extend="max"), "rasterized": True}
    for panel, (title, values) in zip(panels, maps.items(), strict=True):
        mesh = panel.pcolormesh(_edges(x, axes[0]), _edges(y, axes[1]), values, **colours)
        if min(values.shape) > 1 and np.nanmin(values) < levels[1:].max() and np.nanmax(values) > levels[1]:
            panel.contour(x, y, np.ma.masked_invalid(values), levels[1:], colors="white", linewidths=0.4, alpha=0.7)
        row, column = np.unravel_index(np.nanargmin(values), values.shape)
        panel.plot(x[column], y[row], **_LEAST)
        panel.set(facecolor=_FAILED, title=f"{title}, least {np.nanmin(values):.4g} km/s" if burn else "")
        _label(panel, panel.xaxis, axes[0])
    _label(panels[0], panels[0].yaxis, axes[1])
    figure.colorbar(mesh, ax=panels, label=f"{burn} Δv (km/s)" if burn else _COST, ticks=levels, format="%.10g")
    failed = [Patch(color=_FAILED, label="not solved")] * bool(np.isnan(values).any())
    style.legend_below(figure, [Line2D([], [], label="least", **_LEAST), *failed])
    return figure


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
        return np.array(axis.values)
    return np.arange(float(len(axis.values))) if (days := _dates(axis)) is None else days


def _edges(places: Array, axis: Axis) -> Array:
    """The borders of the cells round places that are in order."""
    scaled = np.log(places) if axis.logarithmic else places
    padded = np.pad(scaled, 1, "reflect", reflect_type="odd") if len(places) > 1 else scaled + np.arange(-1, 2)
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if axis.logarithmic else edges)


def _label(panel: Axes, ruler: PlotAxis, axis: Axis) -> None:
    ruler.set_label_text(axis.name, parse_math=False)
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
    most = float(np.clip(_VALLEY * least, *bounds)) if least > 0 else bounds[1]
    if least <= 0 or most < 4 * least:
        return np.asarray(MaxNLocator(12).tick_values(least, max(most, least + 1e-9 * abs(least) + 1e-30)))
    steps = [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8] if most < 2 * _VALLEY * least else [1, 2, 5]
    ladder = np.outer(10.0 ** np.arange(np.floor(np.log10(least)), np.log10(most) + 2), steps).ravel()
    return ladder[np.searchsorted(ladder, least, side="right") - 1 : np.searchsorted(ladder, most) + 1]
