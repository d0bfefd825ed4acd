"""The transfer in three dimensions.

Matplotlib sorts whole objects by depth, which fails for a cloud that wraps the body. So the view is orthographic,
whatever the sphere hides is left out point by point, and the rest is drawn over it.
"""

import itertools

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array, Mask
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.coast import States, coast_through
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.potential import Potential

_DOTS = 2500
"""The dots of each cloud, which show its shape and let the paths show through."""

_PATHS = 12
"""The sample paths that are drawn. More would hide the clouds."""

_ORBITS_SHOWN = 1.5
"""An end's orbit is drawn out to this multiple of the flight's greatest distance, beyond which it would dwarf that."""

_ORBITS = {"start": style.BLUE, "target": style.GREEN}
_PATH_COLOUR = "#333333"
_WAYPOINT = {"ls": "", "marker": "D", "markersize": 4.5, "markerfacecolor": "none", "markeredgecolor": "black"}
_GREY = "#eeeeee", "#8c8c8c"
_COLOURS = {
    "Earth": ("#d5e8f5", "#5f8db3"),
    **dict.fromkeys(("Venus", "Jupiter", "Saturn"), ("#f6ead0", "#b99a5b")),
    **dict.fromkeys(("Uranus", "Neptune"), ("#d9f0f2", "#5aa3b5")),
    "Mars": ("#f3d3bd", "#b5623a"),
    "Sun": ("#fff3b0", "#e8a400"),
}
"""The colours of a body's lit side and of its dark side."""


def hidden(points_km: Array, eye: Array, radius_km: float) -> Mask:
    """Which points are inside or behind the body, seen from far along the unit vector `eye`."""
    height = points_km @ eye
    return np.asarray((points_km**2).sum(axis=-1) - np.minimum(height, 0) ** 2 < radius_km**2)


@style.styled()
def draw_transfer(scene: Scene) -> Figure:
    clouds, generator, radius_km = scene.spaced(5), np.random.default_rng(0), scene.gravity.radius_km
    dots_km = np.array([cloud.sample(_DOTS, generator) for cloud in clouds])
    colours = np.array([style.time_colour(cloud.time_s / scene.flight_time_s) for cloud in clouds])
    orbits_km = _orbits_km(scene, track_km := scene.track.states(scene.fine_times_s)[0])
    corners_km = _corners(
        dots_km, np.vstack([track_km, *orbits_km.values(), *(scene.track.flyby or ())[2:]]), radius_km
    )
    unit = style.Unit.fitting(np.abs(corners_km).max())

    figure = style.new_figure(6.3, 4.4, layout=None)
    panel = figure.add_axes((0.033, 0.04, 0.698, 0.96), projection="3d", proj_type="ortho", computed_zorder=False)
    elevation, azimuth = _best_view(track_km, radius_km)
    panel.view_init(elevation, azimuth)
    eye = _direction(elevation, azimuth)

    def seen(points_km: Array) -> Array:
        """Coordinates along the first axis, in the figure's unit, and NaN where they are out of sight."""
        outside = ((points_km < corners_km[0]) | (points_km > corners_km[1])).any(axis=-1)
        return np.where(hidden(points_km, eye, radius_km) | outside, np.nan, points_km.T / unit.km)

    if radius_km:
        _draw_body(panel, eye, scene.gravity, unit)
    far_first = np.argsort(dots_km.reshape(-1, 3) @ eye)
    dots, dot_colours = seen(dots_km.reshape(-1, 3)[far_first]), colours[far_first // _DOTS]
    visible = np.isfinite(dots[0])
    look = {"s": 1.3, "alpha": 0.55, "linewidths": 0, "depthshade": False, "rasterized": True}
    panel.scatter(*dots[:, visible], c=dot_colours[visible], zorder=3, **look)
    for path_km in scene.paths_km(scene.fine_times_s)[:_PATHS]:
        panel.plot(*seen(path_km), color=_PATH_COLOUR, linewidth=0.35, alpha=0.6, zorder=4)
    (track,) = panel.plot(*seen(track_km), color="black", linewidth=1, linestyle="--", zorder=5)
    keys = []
    for cloud, colour in zip(clouds, colours, strict=True):
        marker = {"marker": "o", "markersize": 4.5, "color": colour, "markeredgecolor": "white", "markeredgewidth": 0.5}
        keys += panel.plot(
            *seen(cloud.mean_km[None]),
            ls="",
            label=style.time_label(cloud.time_s, scene.flight_time_s),
            zorder=6,
            **marker,
        )
    marks = (
        ("waypoint", np.setdiff1d(scene.waypoints_s, scene.burns_s), _WAYPOINT),
        ("mid-course burn", scene.burns_s, style.BURN),
    )
    for label, times_s, mark in (mark for mark in marks if len(mark[1])):
        keys += panel.plot(*seen(scene.track.states(times_s)[0]), label=label, zorder=7, **mark)
    for side, orbit_km in orbits_km.items():
        name, end = BODIES[scene.planets[side]].title if side in scene.planets else f"the {side}", -(side == "target")
        keys += panel.plot(*seen(orbit_km), color=_ORBITS[side], linewidth=0.7, label=f"orbit of {name}", zorder=3.5)
        if side in scene.planets:
            planet = {"marker": "o", "markersize": 9, "color": _COLOURS.get(scene.planets[side], _GREY)[1], "ls": ""}
            keys += panel.plot(*seen(track_km[[end]]), label=name, zorder=5.5, **planet)
    if radius_km:
        keys.append(
            Line2D(
                [],
                [],
                ls="",
                marker="o",
                ms=7,
                color=_COLOURS.get(scene.gravity.body, _GREY)[1],
                label=scene.gravity.title,
            )
        )
    if flyby := scene.track.flyby:
        keys += panel.plot(
            *seen(flyby.places_km), color=_GREY[1], linewidth=2, label=BODIES[flyby.name].title, zorder=2
        )
    track.set_label(scene.track.name)
    keys += [track, Line2D([], [], color=_PATH_COLOUR, linewidth=0.5, label="sample paths")]

    _draw_box(panel, corners_km / unit.km, unit)
    title = f"ε = {scene.epsilon_km2_s:g} km²/s"
    figure.legend(handles=keys, title=title, loc="upper right", bbox_to_anchor=(1, 0.93), alignment="left")
    return figure


def _corners(dots_km: Array, track_km: Array, radius_km: float) -> Array:
    """The corners of a box round the body, the track and the clouds, with no side under a third of the longest."""
    points = [track_km, *np.quantile(dots_km, [0.004, 0.996], axis=1)]
    if radius_km:
        points.append(radius_km * np.array([[-1, -1, -1], [1, 1, 1]]))
    lower, upper = np.nanmin(np.vstack(points), axis=0), np.nanmax(np.vstack(points), axis=0)
    sides = np.maximum(upper - lower, (upper - lower).max() / 3)
    return np.asarray((lower + upper) / 2 + np.outer([-0.52, 0.52], sides))


def _direction(latitude_deg: float | Array, longitude_deg: float | Array) -> Array:
    latitude, longitude = np.broadcast_arrays(np.radians(latitude_deg), np.radians(longitude_deg))
    parts = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return np.stack(parts, axis=-1)


def _best_view(track_km: Array, radius_km: float) -> tuple[float, float]:
    """The elevation and azimuth that show the most of the track's length and bend, of those that keep axes legible."""
    steps = np.diff(track_km, axis=0)
    normal = np.cross(track_km[0], track_km[-1])
    normal /= np.linalg.norm(normal) or 1

    def merit(view: tuple[float, float]) -> float:
        eye = _direction(*view)
        shown = np.linalg.norm(np.cross(steps, eye), axis=1) @ ~hidden(track_km[1:], eye, radius_km)
        return float(shown * (2 + abs(normal @ eye)) * (1 if eye[2] > 0 else 0.7))  # From below only if need be.

    azimuths = [quadrant + offset for quadrant in (0, 90, 180, 270) for offset in (30, 45, 60)]
    return max(itertools.product((20, 30, -20), azimuths), key=merit)


def _orbits_km(scene: Scene, track_km: Array) -> dict[str, Array]:
    """A revolution of each end's orbit, or on an open one the flight time either way. It is NaN where it is far off."""
    orbits, gravity, potential = {}, scene.gravity, Potential(scene.gravity).weakened(0)
    for side, place_km in (("start", track_km[0]), ("target", track_km[-1])) if gravity.mu_km3_s2 else ():
        if velocity_km_s := scene.summary.get(f"{side}_velocity_km_s"):
            turns = gravity.orbits(place_km, np.array(velocity_km_s), scene.flight_time_s)
            times_s = np.linspace(-1, 1, 2001) ** 3 * scene.flight_time_s / (2 * turns or 1)
            halves = (times_s[1000::-1], times_s[1000:])
            back, on = (coast_through(potential, States.leaving(place_km, velocity_km_s), own)[0] for own in halves)
            points_km = np.vstack([back.position[::-1], on.position])
            near = np.linalg.norm(points_km, axis=1) < _ORBITS_SHOWN * np.linalg.norm(track_km, axis=1).max()
            orbits[side] = np.where(near[:, None], points_km, np.nan)
    return orbits


def _draw_body(panel: Axes3D, eye: Array, gravity: Gravity, unit: style.Unit) -> None:
    """The near hemisphere, lit from the upper left, with a line every 30 degrees about its pole.

    A dot marks its centre, as the Sun is too small to see.
    """
    (day, night), radius = (
        np.array([to_rgb(colour) for colour in _COLOURS.get(gravity.body, _GREY)]),
        gravity.radius_km / unit.km,
    )
    panel.plot([0], [0], [0], marker="o", markersize=5, color=night, zorder=0.9)
    right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
    screen = np.array([right, np.cross(eye, right), eye])
    surface = _direction(np.linspace(0, 90, 41)[:, None], np.linspace(0, 360, 121))
    light = np.clip(0.3 + 0.7 * surface @ [-0.4, 0.5, 0.77], 0, 1)[..., None]
    look = {"shade": False, "antialiased": False, "linewidth": 0, "rstride": 1, "cstride": 1, "rasterized": True}
    points = np.moveaxis(radius * surface @ screen, -1, 0)
    panel.plot_surface(*points, facecolors=night + light * (day - night), zorder=1, **look)
    panel.plot(*points[:, 0], color=night, linewidth=0.6, zorder=2.5)
    circle = np.linspace(0, 360, 361)
    parallels = [_direction(latitude, circle) for latitude in range(-60, 90, 30)]
    lines = np.array(parallels + [_direction(circle, longitude) for longitude in range(0, 180, 30)])
    for line in lines if gravity.equatorial_axes is None else lines @ gravity.equatorial_axes:
        panel.plot(*np.where(line @ eye > 0, radius * line.T, np.nan), color="white", linewidth=0.35, zorder=2)


def _draw_box(panel: Axes3D, corners: Array, unit: style.Unit) -> None:
    panel.set(xlim=corners[:, 0], ylim=corners[:, 1], zlim=corners[:, 2])
    panel.set_box_aspect(corners[1] - corners[0])
    panel.locator_params(nbins=5, steps=[1, 2, 5, 10])
    panel.tick_params(pad=0)
    for name, axis in zip("xyz", (panel.xaxis, panel.yaxis, panel.zaxis), strict=True):
        axis.set_label_text(f"{name} ({unit.name})")
        axis.labelpad = 0
        axis.set_pane_color((0.98, 0.98, 0.98, 1))
