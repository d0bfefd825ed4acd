"""The clouds as seen from the track, each at its own scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.cloud import Projection
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array

_OPACITY = {0.99: 0.18, 0.9: 0.45, 0.5: 0.9}
"""The opacity of the region that holds each share of the mass."""

_LIMB = {"fill": False, "edgecolor": style.BLUE, "linewidth": 0.7, "linestyle": "--"}
_CENTRE = {"marker": "+", "color": "black", "markersize": 4, "markeredgewidth": 0.6, "linestyle": ""}


@style.styled()
def draw_moving_frame(scene: Scene) -> Figure:
    """A column for each time: two views on the track's axes, and one down the cloud's length, which opens a needle."""
    clouds, names = scene.spaced(5), scene.track.axis_names
    figure = style.new_figure(style.PAGE_WIDTH_IN * max(len(clouds), 3.5) / 5, 4.4)
    obstacle, shows_limb = scene.gravity.obstacle, False
    for column, cloud in zip(figure.subplots(3, len(clouds)).T, clouds, strict=True):
        centre_km, axes = scene.track.at(cloud.time_s)
        views = {
            (names[1], names[0]): axes[[1, 0]],
            (names[1], names[2]): axes[[1, 2]],
            ("middle axis", "short axis"): cloud.principal_axes[1:],
        }
        colour = style.time_colour(cloud.time_s / scene.flight_time_s)
        for panel, (labels, directions) in zip(column, views.items(), strict=True):
            unit = _draw_projection(panel, cloud.project(directions, centre_km), colour, labels)
            if panel is column[0] and obstacle:
                shows_limb |= _draw_limb(panel, -directions @ centre_km / unit.km, obstacle.radius_km / unit.km)
        column[0].set_title(style.time_label(cloud.time_s, scene.flight_time_s))

    keys = [Patch(facecolor=to_rgba(style.GREY, a), label=f"{share:.0%}") for share, a in reversed(_OPACITY.items())]
    keys[-1].set_label(f"{keys[-1].get_label()} of the mass")
    keys.append(Line2D([], [], label=scene.track.name, **_CENTRE))
    if shows_limb:
        keys.append(Patch(label=f"the outline of {obstacle.name}", **_LIMB))
    style.legend_below(figure, keys)
    return figure


def _draw_projection(panel: Axes, view: Projection, colour: tuple[float, ...], labels: tuple[str, str]) -> style.Unit:
    reach_km = 1.15 * np.abs(view.holding(max(_OPACITY))).max()
    unit = style.Unit.fitting(reach_km)
    x, y = np.moveaxis(view.offsets_km / unit.km, -1, 0)
    levels = np.array([view.level(share) for share in _OPACITY])
    levels = np.append(levels, 2 * levels[-1] + view.density.max()) * (1 + 1e-9 * np.arange(4))  # Flat tops tie.
    panel.contourf(x, y, view.density, levels, colors=[to_rgba(colour, alpha) for alpha in _OPACITY.values()])
    panel.contour(x, y, view.density, levels[:1], colors=[colour], linewidths=0.5)
    panel.plot(0, 0, **_CENTRE)
    limits = np.array([-1, 1]) * reach_km / unit.km
    panel.set(xlim=limits, ylim=limits, aspect="equal")
    panel.set_xlabel(f"{labels[0]} ({unit.name})", fontsize=6.5, labelpad=1)
    panel.set_ylabel(f"{labels[1]} ({unit.name})", fontsize=6.5, labelpad=0)
    panel.locator_params(nbins=4, steps=[1, 2, 4, 5, 10])
    panel.tick_params(labelsize=6)
    return unit


def _draw_limb(panel: Axes, centre: Array, radius: float) -> bool:
    """Draw the obstacle's outline if it crosses the panel, and return whether it does."""
    reach = panel.get_xlim()[1]
    crosses = np.linalg.norm(np.maximum(abs(centre) - reach, 0)) < radius < np.linalg.norm(abs(centre) + reach)
    if crosses:
        panel.add_artist(Circle(centre, radius, **_LIMB))
    return bool(crosses)
