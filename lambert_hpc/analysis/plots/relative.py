"""A rendezvous, as the chief sees it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.errors import InputError

_DOTS = 1200
"""The dots of each cloud, which reach to about three sigmas."""

_ZONE = {"facecolor": "#f6d9d5", "edgecolor": "#c0392b", "linewidth": 0.7}
_PATH = {"color": style.GREY, "linewidth": 0.35, "alpha": 0.5}
_MEAN = {"color": "black", "linewidth": 0.9, "linestyle": "--"}
_CHIEF = {"marker": "s", "markersize": 4, "color": "black", "ls": ""}
_AXES = "radial", "along-track", "cross-track"


@style.styled()
def draw_relative(scene: Scene) -> Figure:
    """The orbit's plane and the view from above, to scale, and the distance from the chief over time."""
    if not (chief := scene.chief):
        raise InputError("the scenario has no [chief], so there is no relative motion to draw")
    times_s, generator, clouds = scene.fine_times_s, np.random.default_rng(0), scene.spaced(5)
    mean_km, paths_km = (
        chief.relative(times_s, own) for own in (scene.track.states(times_s)[0], scene.paths_km(times_s))
    )
    dots_km = [chief.relative(np.array([own.time_s]), own.sample(_DOTS, generator)[:, None])[:, 0] for own in clouds]
    burns_km = chief.relative(scene.burns_s, scene.track.states(scene.burns_s)[0])
    zones_km = [chief.centres_km + side * chief.semi_axes_km for side in (-1, 1)]
    shown_km = np.vstack([mean_km, *dots_km, *zones_km, np.zeros(3)])
    unit = style.Unit.fitting(np.abs(shown_km).max())
    spans = np.ptp(shown_km, axis=0).clip(0.3 * np.ptp(shown_km, axis=0).max())

    figure = style.new_figure(style.PAGE_WIDTH_IN, 4.4)
    layout = figure.add_gridspec(2, 2, width_ratios=[2.1, 1], height_ratios=spans[::2].clip(0.6 * spans[::2].max()))
    colours = [style.time_colour(cloud.time_s / scene.flight_time_s) for cloud in clouds]
    for row, up in enumerate((0, 2)):
        panel, plane = figure.add_subplot(layout[row, 0]), [1, up]
        for centre_km, sizes_km in zip(chief.centres_km, chief.semi_axes_km, strict=True):
            panel.add_patch(Ellipse(centre_km[plane] / unit.km, *2 * sizes_km[plane] / unit.km, **_ZONE))
        for dots, colour in zip(dots_km, colours, strict=True):
            panel.scatter(
                *dots.T[plane] / unit.km, s=1, color=colour, alpha=0.5, linewidths=0, rasterized=True, zorder=3
            )
        panel.plot(*paths_km.T[plane] / unit.km, **_PATH)
        panel.plot(*mean_km.T[plane] / unit.km, **_MEAN)
        panel.plot(*burns_km.T[plane] / unit.km, zorder=4, **style.BURN)
        panel.plot(0, 0, **_CHIEF)
        panel.set(xlabel=f"{_AXES[1]} ({unit.name})", ylabel=f"{_AXES[up]} ({unit.name})")
        panel.set_aspect("equal", adjustable="datalim")
    _draw_range(figure.add_subplot(layout[0, 1]), scene, chief, times_s, np.vstack([paths_km, mean_km[None]]), unit)

    keys = [
        Line2D([], [], label="chief", **_CHIEF),
        *[Patch(label="keep-out zone", **_ZONE)] * bool(len(chief.centres_km)),
    ]
    keys += [Line2D([], [], label="mean path", **_MEAN), Line2D([], [], label="sample paths", **_PATH | {"alpha": 1})]
    keys += [Line2D([], [], label="mid-course burn", **style.BURN)] * bool(len(burns_km))
    for cloud, colour in zip(clouds, colours, strict=True):
        keys.append(
            Line2D([], [], ls="", marker="o", color=colour, label=style.time_label(cloud.time_s, scene.flight_time_s))
        )
    (legend := figure.add_subplot(layout[1, 1])).set_axis_off()
    legend.legend(handles=keys, loc="center")
    return figure


def _draw_range(panel: Axes, scene: Scene, chief: ChiefPath, times_s: Array, paths_km: Array, unit: style.Unit) -> None:
    """The last of `paths_km` is the mean. A zone that is a sphere about the chief shows as a band."""
    ranges = np.linalg.norm(paths_km, axis=2) / unit.km
    for sizes_km in chief.semi_axes_km[~chief.centres_km.any(axis=1) & (np.ptp(chief.semi_axes_km, axis=1) == 0)]:
        panel.axhspan(0, sizes_km[0] / unit.km, **_ZONE)
    panel.plot(times_s, ranges[:-1].T, **_PATH)
    panel.plot(times_s, ranges[-1], **_MEAN)
    panel.set(ylabel=f"distance from the chief ({unit.name})", xlim=(0, scene.flight_time_s), ylim=(0, None))
    style.time_axis(panel, scene.flight_time_s)
