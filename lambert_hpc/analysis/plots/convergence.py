"""The recursion's errors, and the grid, at each iteration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lambert_hpc.analysis.plots import style
from lambert_hpc.arrays import Array

_ERRORS = {"hilbert_distance": ("Hilbert distance", "o"), "marginal_error": ("marginal error, L¹", "s")}


@style.styled()
def draw_convergence(history: Mapping[str, Array]) -> Figure:
    """The errors at each iteration. Lines break where the grid changes, as each grid has a fixed point of its own."""
    figure = style.new_figure(style.COLUMN_WIDTH_IN, 3.4)
    errors, grids = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    points, steps = np.asarray(history["points"]), np.asarray(history["time_steps"])
    iterations = np.arange(1.0, len(points) + 1)
    changes = np.flatnonzero((np.diff(points) != 0) | (np.diff(steps) != 0)) + 1

    for key, (label, marker) in _ERRORS.items():
        values = np.where(np.greater(history[key], 0), history[key], np.nan)
        broken = (np.insert(column, changes, np.nan) for column in (iterations, values))
        errors.plot(*broken, marker=marker, markersize=3 if len(points) < 40 else 1.5, linewidth=0.9, label=label)
    for change in changes:
        errors.axvline(change + 0.5, color="#cccccc", linewidth=0.5, zorder=0)
    errors.set(yscale="log", ylabel="error (dimensionless)")
    errors.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)

    side, edges = np.cbrt(points), np.arange(len(points) + 1) + 0.5
    for engine, used, colour in ("PDE", steps > 0, "#c4c4c4"), ("Green's function", steps == 0, "#9ccfbf"):
        if used.any():
            grids.stairs(side * used, edges, fill=True, color=colour, label=engine)
    grids.set(xlabel="iteration", ylabel="grid (points\nper axis)", xlim=edges[[0, -1]], ylim=(0, 1.6 * side.max()))
    grids.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    grids.legend(loc="upper left", ncols=2, borderaxespad=0.1, handlelength=1)
    figure.align_ylabels()
    return figure
