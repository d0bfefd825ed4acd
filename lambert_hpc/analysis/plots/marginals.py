"""The marginal densities on the track's axes: over time, and on arrival against the target."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.cloud import Projection
from lambert_hpc.analysis.plots.scene import Scene
from lambert_hpc.arrays import Array

_SHOWN = 0.999
"""The share of each marginal's mass that is drawn."""

_PATHS = 8
"""The sample paths behind the ridges. More would hide them."""

_BINS = 30, 60, 120, 240, 480
_UNRESOLVED = 0.15
"""Bins are fine enough if halving them moves less than this share of the target's mass, as 30 do across a Gaussian."""


@style.styled()
def draw_marginals(scene: Scene) -> Figure:
    figure = style.new_figure(style.PAGE_WIDTH_IN, 5.6)
    panels = figure.subplots(3, 2, width_ratios=[1.7, 1])
    track, times_s = scene.track, scene.paths.time_s
    paths_km = track.resolve(times_s, scene.paths.position_km[:_PATHS] - track.states(times_s)[0])
    views = [track.at(cloud.time_s) for cloud in scene.clouds]
    for axis, (history, arrival) in enumerate(panels):
        marginals = {
            cloud.time_s: cloud.project(axes[[axis]], centre_km)
            for cloud, (centre_km, axes) in zip(scene.clouds, views, strict=True)
        }
        _draw_history(history, marginals, times_s, paths_km[..., axis], track.axis_names[axis])
        centre_km, axes = views[-1]
        target_km, flown_km = (
            (points - centre_km) @ axes[axis] for points in (scene.target_km, scene.paths.arrival_km)
        )
        _draw_arrival(arrival, marginals[scene.clouds[-1].time_s], target_km, flown_km, track.axis_names[axis])
    panels[0, 0].set_title(f"marginals about the {track.name}, each scaled to its peak")
    panels[0, 1].set_title("arrival against target")
    style.legend_below(figure, [key for panel in panels[0] for key in panel.get_legend_handles_labels()[0]])
    figure.align_ylabels()
    return figure


def _draw_history(panel: Axes, marginals: dict[float, Projection], times_s: Array, paths_km: Array, name: str) -> None:
    """A ridge for each snapshot, standing on its time."""
    duration_s = max(marginals)
    spans = {time_s: marginal.holding(_SHOWN) for time_s, marginal in marginals.items()}
    unit = style.Unit.fitting(max(np.abs(span).max() for span in spans.values()))
    height_s = min(0.9 * np.diff(list(marginals)).min(), duration_s / 10)
    lines = panel.plot(times_s, paths_km.T / unit.km, color="#b4b4b4", linewidth=0.4, zorder=1)
    lines[0].set_label("sample paths")
    for time_s, marginal in marginals.items():
        offsets_km = marginal.offsets_km[:, 0]
        shown = (spans[time_s].min() <= offsets_km) & (offsets_km <= spans[time_s].max())
        crest_s = time_s + height_s * marginal.density[shown] / marginal.density.max()
        colour = style.time_colour(time_s / duration_s)
        panel.fill_betweenx(offsets_km[shown] / unit.km, time_s, crest_s, color=colour, alpha=0.6, lw=0, zorder=2)
        panel.plot(crest_s, offsets_km[shown] / unit.km, color=colour, linewidth=0.7)  # All that shows of a needle.
    panel.set(ylabel=f"{name} ({unit.name})", xlim=(-0.02 * duration_s, duration_s + 1.2 * height_s))
    style.time_axis(panel, duration_s)


def _draw_arrival(panel: Axes, solved: Projection, target_km: Array, flown_km: Array, name: str) -> None:
    span_km = np.append(solved.holding(_SHOWN), np.quantile(target_km, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2]))
    limits_km = span_km.min() - 0.05 * np.ptp(span_km), span_km.max() + 0.05 * np.ptp(span_km)
    unit = style.Unit.fitting(np.abs(limits_km).max())
    limits = limits_km[0] / unit.km, limits_km[1] / unit.km

    bins = _enough_bins(target_km / unit.km, limits)
    counts, edges = np.histogram(target_km / unit.km, 2 * bins, limits)
    panel.stairs(counts / (len(target_km) * np.diff(edges)), edges, fill=True, color="#d6d6d6", label="target")
    panel.plot(
        solved.offsets_km[:, 0] / unit.km,
        solved.density * unit.km,
        color=style.ORANGE,
        lw=1.2 if bins < 100 else 0.6,
        label="solution at T",
    )
    counts, edges = np.histogram(flown_km / unit.km, bins, limits)
    scale, middles = len(flown_km) * np.diff(edges), (edges[1:] + edges[:-1]) / 2
    middles, counts, scale = (own[counts > 0] for own in (middles, counts, scale))
    label = f"{len(flown_km):,} flights, ± 1 standard error"
    panel.errorbar(
        middles,
        counts / scale,
        np.sqrt(counts) / scale,
        fmt="o",
        color="k",
        ms=1.6 if bins < 100 else 1,
        lw=0.6,
        label=label,
    )
    panel.set(xlabel=f"{name} ({unit.name})", ylabel=f"density (per {unit.name})", xlim=limits, ylim=(0, None))


def _enough_bins(target: Array, limits: tuple[float, float]) -> int:
    """The fewest bins that show the target's lobes. With fewer, flights that hit every lobe would look like a miss."""
    halves = (np.histogram(target, 2 * bins, limits)[0] for bins in _BINS)
    moved = [np.abs(counts[::2] - counts[1::2]).sum() / len(target) for counts in halves]
    return next((bins for n, bins in enumerate(_BINS) if max(moved[n:]) < _UNRESOLVED), _BINS[-1])
