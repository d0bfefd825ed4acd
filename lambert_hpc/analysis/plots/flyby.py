"""A pass by a third body, seen from that body, in the plane of the pass."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.constants import hour

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import unit as unit_vector
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.errors import InputError
from lambert_hpc.validate import length

_VIEW = 3.5
"""The figure reaches this many times the least distance from the body, which shows the whole bend."""


@style.styled()
def draw_flyby(scene: Scene) -> Figure:
    if not (flyby := scene.track.flyby):
        raise InputError("the flight passes near no third body, so there is no flyby to draw")
    body, times_s = BODIES[flyby.name], flyby.times_s
    apart_km = scene.track.states(times_s)[0] - flyby.places_km
    distances_km = np.linalg.norm(apart_km, axis=1)
    nearest = int(distances_km.argmin())
    outward, steps = unit_vector(apart_km[nearest]), np.gradient(apart_km, axis=0)
    axes = np.array([unit_vector(steps[nearest] - (steps[nearest] @ outward) * outward), outward])
    reach_km = min(_VIEW * distances_km[nearest], distances_km.max())
    unit, shown = style.Unit.fitting(reach_km), distances_km <= reach_km
    path = apart_km @ axes.T / unit.km

    figure = style.new_figure(4.6, 3.0)
    panel = figure.subplots()
    panel.add_patch(Circle((0, 0), body.radius_km / unit.km, facecolor="#cfcfcf", edgecolor=style.GREY, linewidth=0.6))
    panel.annotate(
        body.title, (0, -body.radius_km / unit.km), (0, -3), textcoords="offset points", ha="center", va="top"
    )
    panel.plot(*np.where(shown, path.T, np.nan), color=style.BLUE)
    marks_s = np.linspace(times_s[shown][0], times_s[shown][-1], 7)
    marks = np.column_stack([np.interp(marks_s, times_s, part) for part in path.T])
    panel.plot(*marks.T, "o", color=style.BLUE)
    for mark, time_s in zip(marks[[0, 1, 2, 4, 5, 6]], np.delete(marks_s, 3), strict=True):
        side = {"xytext": (5 * np.sign(mark[0]), 3), "ha": "left" if mark[0] > 0 else "right"}
        panel.annotate(f"{(time_s - times_s[nearest]) / hour:+.2g} h", mark, textcoords="offset points", **side)
    panel.plot([0, 0], [body.radius_km / unit.km, path[nearest, 1]], color=style.ORANGE, linewidth=0.8)
    altitude = length(distances_km[nearest] - body.radius_km, 4)
    panel.set(xlabel=f"along the pass ({unit.name})", ylabel=f"across it ({unit.name})")
    panel.set(
        title=f"{altitude} above {body.title} at {style.time_label(times_s[nearest], scene.flight_time_s)}",
        aspect="equal",
    )
    panel.margins(0.15, 0.3)
    return figure
