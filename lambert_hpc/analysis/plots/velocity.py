"""The commanded velocity along sample paths."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array

_PATH = {"color": style.BLUE, "linewidth": 0.4, "alpha": 0.4}
_WAYPOINT = {"color": style.ORANGE, "linewidth": 0.6, "linestyle": ":"}
_BURN = _WAYPOINT | {"linestyle": "-"}
_TRACK = {"color": "black", "linewidth": 0.9, "linestyle": "--"}


@style.styled()
def draw_velocity(scene: Scene) -> Figure:
    """The inertial components, and below them their excess over the track's, in which a small cloud's spread shows."""
    figure = style.new_figure(style.PAGE_WIDTH_IN, 4.2)
    inertial, relative = figure.subplots(2, 3)
    times_s, velocity = scene.paths.time_s, scene.paths.velocity_km_s
    reference = scene.track.states(times_s)[1]
    excess = scene.track.resolve(times_s, velocity - reference)
    for axis, name in enumerate(scene.track.axis_names):
        _draw_component(inertial[axis], times_s, velocity[..., axis], reference[:, axis], f"{'xyz'[axis]} velocity")
        _draw_component(relative[axis], times_s, excess[..., axis], 0 * times_s, f"{name} excess")
    for panel, time_s in itertools.product(relative, scene.waypoints_s):
        panel.axvline(time_s, **(_BURN if time_s in scene.burns_s else _WAYPOINT))
    inertial[1].set_title("inertial velocity")
    relative[1].set_title(f"excess over the velocity of the {scene.track.name}")
    paths = Line2D([], [], color=style.BLUE, linewidth=0.6, label=f"{len(velocity)} sample paths")
    waypoint = [Line2D([], [], label="waypoint", **_WAYPOINT)] * (len(scene.waypoints_s) > len(scene.burns_s))
    waypoint += [Line2D([], [], label="mid-course burn", **_BURN)] * bool(len(scene.burns_s))
    style.legend_below(figure, [paths, Line2D([], [], label=scene.track.name, **_TRACK), *waypoint])
    figure.align_ylabels()
    return figure


def _draw_component(panel: Axes, times_s: Array, values_km_s: Array, reference_km_s: Array, label: str) -> None:
    """Draw one component. With noise the feedback spikes at the ends, so the limits hold 99% of the time flown."""
    even = np.searchsorted(times_s, np.linspace(0, times_s[-1], 201)[1:-1])
    bulk = np.append(np.nanquantile(values_km_s[:, even], [0.005, 0.995]), reference_km_s)
    unit = style.Unit.of_speed(2 * np.abs(bulk).max())
    panel.plot(times_s, values_km_s.T / unit.km, **_PATH)
    panel.plot(times_s, reference_km_s / unit.km, **_TRACK)
    margin = 0.2 * np.ptp(bulk) or unit.km
    panel.set_ylim((bulk.min() - margin) / unit.km, (bulk.max() + margin) / unit.km)
    panel.set(xlim=(0, times_s[-1]), ylabel=f"{label} ({unit.name})")
    style.time_axis(panel, times_s[-1])
