"""One pass over the file, for the expectations that several checks share."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.differences import MARGIN, Differences
from lambert_hpc.analysis.verify.subject import Subject, centred
from lambert_hpc.analysis.verify.tasks import share_out
from lambert_hpc.arrays import Array, dot
from lambert_hpc.storage import layout

_ACCURACY = 1e-2
"""The share of the cloud's action by which two values of a cost or of psi may differ: ten times the cost's goal."""


@dataclass(frozen=True)
class Survey:
    """A bridge's expectations, with a row for each snapshot. Vectors are relative to the frame's centre."""

    mass: Array
    means: dict[str, Array]
    """Expectations under each snapshot's density, by the names in `_sums`."""
    plane_masses: Array
    times_s: Array
    epsilon_km2_s: float
    caustics: bool
    """Whether the cloud passes caustics, in which case only the ends' snapshots resolve it."""

    def covariance(self, name: str) -> Array:
        """The covariance of "offset" or "velocity" at each snapshot."""
        return np.asarray(self.means[f"{name}_square"] - self.means[name][:, :, None] * self.means[name][:, None])

    @property
    def action_km2_s(self) -> float:
        """The cloud's own action: epsilon, its kinetic action about its mean, and that of crossing its own width."""
        kinetic, size = (np.trace(self.covariance(name), axis1=1, axis2=2) for name in ("velocity", "offset"))
        between = np.sqrt(np.abs(kinetic[1:] * kinetic[:-1]))
        if self.caustics:
            between[:] = np.sqrt(kinetic[0] * kinetic[-1])
        return float(self.epsilon_km2_s + 0.5 * between @ np.diff(self.times_s) + size.min() / self.times_s[-1])


def take_survey(subject: Subject, comm: MPI.Intracomm) -> Survey:
    """Read every snapshot once, and take its expectations. Collective."""
    count, slabs = subject.last + 1, subject.slabs()
    parts = share_out(comm, partial(_sums, subject), [(n, planes) for n in range(count) for planes in slabs])
    plane_masses = np.concatenate([planes for planes, _ in parts]).reshape(count, -1)
    firsts = np.arange(count) * len(slabs)
    sums = {name: np.add.reduceat([part[name] for _, part in parts], firsts) for name in parts[0][1]}
    means = {name: (values.T / sums["weight"]).T for name, values in sums.items()}
    return Survey(
        plane_masses.sum(axis=1), means, plane_masses, subject.times_s, subject.epsilon_km2_s, subject.caustics
    )


def tolerance_km2_s(subject: Subject, survey: Survey) -> float:
    """The tolerance of a cost or of the value function.

    It cannot be finer than the last digits of the centre's action, nor than a grid knows the entropy of an endpoint
    with edges: averaging over cells moves that by up to a quarter of the mass within two nodes of the edge.
    """
    rounding = 4 * np.spacing(abs(subject.action_km2_s(subject.poses[-1])))
    edges = 2 * subject.epsilon_km2_s * survey.means["edge"][[0, -1]].max() / 4
    return float(_ACCURACY * survey.action_km2_s + rounding + edges)


def edge_errors_km2_s(subject: Subject, survey: Survey) -> Array:
    """At each snapshot before the last, the action that a grid wrongly gives to the mass at a target's edge.

    The value function's curvature jumps there by 1 / (T - t). A central difference over cells of size h then misses the
    velocity by up to h / 4 (T - t), and under a quarter of the mass within two nodes of the edge has that error.
    """
    cells_km2 = np.array([np.mean(np.sum((pose.axes_km * subject.box.spacing) ** 2, axis=0)) for pose in subject.poses])
    return np.asarray(survey.means["edge"][-1] / 4 * cells_km2[:-1] / 32 / (subject.times_s[-1] - subject.times_s[:-1]))


def _sums(subject: Subject, task: tuple[int, slice]) -> tuple[Array, dict[str, Array]]:
    """A slab's mass in each plane, and its sums weighted by mass. The ends may have edges, so all their nodes count."""
    snapshot, planes = task
    pose, spacing, two_epsilon = subject.poses[snapshot], subject.box.spacing, 2 * subject.epsilon_km2_s
    stride = subject.stride if 0 < snapshot < subject.last else 1
    differences, cell_km3 = Differences(spacing, stride), pose.volume_km3 * subject.box.cell_volume
    density = subject.read(snapshot, layout.DENSITY, planes, MARGIN)
    held = np.flatnonzero(differences.shifted(density))

    def on_support(values: np.ndarray) -> Any:
        return values.reshape(-1, *values.shape[3:]).take(held, axis=0)

    def vectors(field: str) -> Array:
        stored = subject.leg.read(snapshot, field, slice(planes.start, planes.stop, stride))
        return on_support(stored[:, ::stride, ::stride])

    mass, xi = cell_km3 * on_support(differences.shifted(density)), on_support(subject.nodes(planes, stride=stride))
    offset, log_density = centred(pose).position(xi), np.log(mass / subject.box.cell_volume)
    velocity, stray = vectors(layout.VELOCITY) - pose.velocity_km_s, pose.coordinates(vectors(layout.POSITION)) - xi
    fields = {name: subject.read(snapshot, name, planes, MARGIN) for name in (layout.BACKWARD, layout.FORWARD)}
    backward, forward = (on_support(differences.shifted(values)) for values in fields.values())
    push, clear = np.zeros(3), np.ones(len(mass), bool)
    if wall := subject.sharp_wall(snapshot):  # Its part of the fields is too steep to be differenced.
        steep = two_epsilon * wall.log_factor(pose.position(subject.nodes(planes, MARGIN)))
        position_km = pose.position(xi)
        push = two_epsilon * wall.push_per_km(position_km)
        fields = {name: values - steep for name, values in fields.items()}
        if snapshot in (0, subject.last):
            # An end's density need not vanish at the surface, where the speed is infinite for that instant alone.
            clear = wall.above(position_km)
    drift, coarse_drift, reverse, coarse_reverse = (
        push + replace(centred(pose), gain_per_s=subject.curvature_per_s(name, pose)).velocity(xi, on_support(gradient))
        for name, values in fields.items()
        for gradient in differences.patched_gradients(values)
    )
    inner = on_support(differences.surrounded((density > 0) & np.isfinite(fields[layout.BACKWARD])))
    product = backward + forward - two_epsilon * (log_density - 2 * subject.frame.log_weight(pose.straightened(xi)))
    tide = subject.tide_on_grid(snapshot, offset)
    values = {
        "offset": offset,
        "velocity": velocity,
        "correction": np.nan_to_num(backward),
        "log_density": log_density - np.log(pose.volume_km3),
        "lagrangian": 0.5 * clear * dot(velocity, velocity) - tide,
        "reverse_lagrangian": 0.5 * clear * dot(reverse, reverse) - tide,
        "lagrangian_error": 0.5 * (dot(drift, drift) - dot(coarse_drift, coarse_drift)),
        "reverse_lagrangian_error": 0.5 * (dot(reverse, reverse) - dot(coarse_reverse, coarse_reverse)),
        "edge": ~inner,
        "holes": np.isnan(product),
        "product_error": np.abs(np.nan_to_num(product)),
        "velocity_error": inner * np.sqrt(dot(velocity - drift, velocity - drift)),
        "edge_speed": ~inner * np.sqrt(dot(velocity, velocity)),
        "edge_speed_square": ~inner * dot(velocity, velocity),
        "position_error": np.abs(stray) @ (1 / spacing),
    }
    sums = {name: mass @ value for name, value in values.items()}
    sums |= {f"{name}_square": (values[name].T * mass) @ values[name] for name in ("offset", "velocity")}
    return cell_km3 * Differences(spacing).shifted(density).sum(axis=(1, 2)), sums | {"weight": mass.sum()}
