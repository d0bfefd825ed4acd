"""The residuals of the Hamilton-Jacobi-Bellman and Fokker-Planck equations, by differences of the snapshots.

Each is taken twice, to fourth and to second order. The gap between the two is the check's own error, and the
residual is judged on the nodes where that is small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.constants import golden

from lambert_hpc.analysis.verify.check import CAUSTICS, Check
from lambert_hpc.analysis.verify.differences import MARGIN, Differences, local_mean, rate_weights
from lambert_hpc.analysis.verify.subject import Subject, centred
from lambert_hpc.analysis.verify.survey import Survey
from lambert_hpc.analysis.verify.tasks import SLAB_NODES, share_out
from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.storage import layout

_NAMES = "hjb_residual", "fokker_planck_residual"
_ORDERS = 4, 2
"""The orders of the differences: the one that is judged, and the one that measures its error."""

_THRESHOLD = 0.05
"""The largest residual, as a share of its terms. The two orders must agree as well for a node to be judged."""

_LEAST_COVERAGE = 0.2
"""The least share of the mass that must be judged. With less, the figure would say little about the solution."""

_NUDGE = 1e-3
"""The step of the frame's central differences, as a share of an interval between snapshots. Its error is about 1e-6."""


@dataclass(frozen=True)
class _Rates:
    """The rates of change at one snapshot."""

    clock_per_s: float
    gain_per_s2: Array
    grid_velocity_km_s: Callable[[Array], Array]
    """The velocity of the points with given xi, relative to the centre."""


def residual_checks(subject: Subject, survey: Survey, comm: MPI.Intracomm) -> list[Check]:
    """Check both equations at every snapshot between the ends. Collective."""
    if subject.last < 4:
        return [Check(name, skipped="it needs at least 5 snapshots") for name in _NAMES]
    if subject.caustics:
        return [Check(name, skipped=CAUSTICS) for name in _NAMES]
    tasks = [(n, _chosen_planes(subject, survey, n)) for n in range(1, subject.last)]
    sums = np.array(share_out(comm, partial(_sums, subject), tasks)).sum(axis=0)
    checks = []
    for name, (residual, terms, judged, mass) in zip(_NAMES, sums, strict=True):
        coverage = judged / mass
        skipped = "the snapshots are too coarse for finite differences" if coverage < _LEAST_COVERAGE else ""
        checks.append(Check(name, residual / terms, _THRESHOLD, "", {"share_of_mass_judged": coverage}, skipped))
    return checks


def _chosen_planes(subject: Subject, survey: Survey, snapshot: int) -> slice:
    """The planes to check: all of a small grid, or one slab of a large one.

    The slab lies about a quantile of the mass. Multiples of the golden ratio spread the snapshots' quantiles evenly.
    """
    count = subject.box.shape[0]
    taken = min(max(SLAB_NODES * count // subject.box.size, 4), count)
    middle = np.searchsorted(np.cumsum(survey.plane_masses[snapshot]), snapshot * golden % 1)
    first = int(np.clip(middle - taken // 2, 0, count - taken))
    return slice(first, first + taken)


def _sums(subject: Subject, task: tuple[int, slice]) -> Array:
    """For each equation: the residual, the terms and the mass on the nodes that are judged, and all the mass."""
    snapshot, planes = task
    rates, mass = _rates(subject, snapshot), subject.masses(snapshot, planes)
    share = (subject.readings[snapshot + 1] - subject.readings[snapshot - 1]) / 2
    rows = []
    for equation in (_hamilton_jacobi_bellman, _fokker_planck):
        residuals, sizes = equation(subject, snapshot, planes, rates, mass)
        fine, coarse, terms = map(local_mean, (*residuals, sizes))
        doubt = np.abs(fine - coarse)
        if equation is _fokker_planck and subject.leg.traits.density_source == "particles":
            # A mean takes in its neighbours' residuals, and so their doubt too.
            known, doubt = np.isfinite(doubt), local_mean(local_mean(np.nan_to_num(doubt)))
            fine, terms = (local_mean(local_mean(np.nan_to_num(values))) for values in (fine, terms))
            doubt[~known] = np.nan
        judged = doubt <= _THRESHOLD * terms
        sums = np.array([np.abs(fine[judged]).sum(), terms[judged].sum()]) / rates.clock_per_s
        rows.append([*sums, mass[judged].sum(), mass.sum()])
    return np.asarray(share * np.array(rows))


def _rates(subject: Subject, snapshot: int) -> _Rates:
    nudge = _NUDGE * np.diff(subject.times_s[snapshot - 1 : snapshot + 2]).min()
    times = subject.times_s[snapshot] + np.array([-nudge, nudge])
    (before, after), span = subject.frame.poses(times), times[1] - times[0]
    ticks = float(np.diff(subject.frame.clock(times))[0])
    return _Rates(
        ticks / span,
        (after.gain_per_s - before.gain_per_s) / span,
        lambda xi: (after.offset(xi) - before.offset(xi)) / span,
    )


def _time_derivatives(subject: Subject, snapshot: int, field: str, planes: slice, rates: _Rates) -> list[Array]:
    """A field's rate at fixed xi, to each order, from neighbouring snapshots. The density is taken as cells' masses."""
    first = int(np.clip(snapshot - 2, 0, subject.last - 4))
    values = {
        n: subject.masses(n, planes) if field == layout.DENSITY else subject.read(n, field, planes)
        for n in range(first, first + 5)
    }
    derivatives = []
    for window in (list(values), [snapshot - 1, snapshot, snapshot + 1]):
        weights = rates.clock_per_s * rate_weights(subject.readings[window], subject.readings[snapshot])
        derivatives.append(np.asarray(sum(weight * values[n] for weight, n in zip(weights, window, strict=True))))
    return derivatives


def _hamilton_jacobi_bellman(
    subject: Subject, snapshot: int, planes: slice, rates: _Rates, mass: Array
) -> tuple[list[Array], Array]:
    """d psi/dt + |grad psi|^2/2 + epsilon lap psi + U to each order, and the sum of its terms' sizes, times mass."""
    pose, differences, xi = subject.poses[snapshot], Differences(subject.box.spacing), subject.nodes(planes)
    offset, grid_velocity, spreading = (
        centred(pose).position(xi),
        rates.grid_velocity_km_s(xi),
        np.trace(pose.gain_per_s),
    )
    frame_rate = 0.5 * dot(offset @ rates.gain_per_s2, offset) - subject.frame.epsilon_km2_s * spreading
    tide, correction = subject.tide_on_grid(snapshot, offset), subject.read(snapshot, layout.BACKWARD, planes, MARGIN)
    residuals, sizes = [], []
    for order, rate in zip(_ORDERS, _time_derivatives(subject, snapshot, layout.BACKWARD, planes, rates), strict=True):
        gradient = differences.gradient(correction, order)
        slope, velocity = pose.gradient(xi, gradient), centred(pose).velocity(xi, gradient)
        terms = (
            frame_rate + rate - dot(grid_velocity, slope),
            0.5 * dot(velocity, velocity),
            subject.epsilon_km2_s * (spreading + _laplacian(differences, pose, xi, correction, order)),
            tide,
        )
        residuals.append(mass * sum(terms))
        sizes.append(mass * sum(map(np.abs, terms)))
    return residuals, sizes[0]


def _fokker_planck(
    subject: Subject, snapshot: int, planes: slice, rates: _Rates, mass: Array
) -> tuple[list[Array], Array]:
    """d rho/dt + div(rho v) - epsilon lap rho for the cells' masses, and the sum of its terms' sizes.

    The frame's own motion carries a Gaussian exactly, and leaves no terms. So the clock's rate counts as one.
    """
    pose, differences = subject.poses[snapshot], Differences(subject.box.spacing)
    masses = subject.read(snapshot, layout.DENSITY, planes, MARGIN) * (pose.volume_km3 * subject.box.cell_volume)
    velocity = subject.read(snapshot, layout.VELOCITY, planes, MARGIN) - pose.velocity_km_s
    xi = subject.nodes(planes, MARGIN)
    flux = np.einsum("...,...ij,...j", masses, pose.inverse_jacobian(xi), velocity - rates.grid_velocity_km_s(xi))
    residuals, sizes = [], []
    for order, rate in zip(_ORDERS, _time_derivatives(subject, snapshot, layout.DENSITY, planes, rates), strict=True):
        terms = (
            rate,
            sum(differences.slope(flux[..., axis], axis, order) for axis in range(3)),
            -subject.epsilon_km2_s * _laplacian(differences, pose, subject.nodes(planes), masses, order),
        )
        residuals.append(np.asarray(sum(terms)))
        sizes.append(sum(map(np.abs, terms)) + rates.clock_per_s * mass)
    return residuals, sizes[0]


def _laplacian(differences: Differences, pose: Pose, xi: Array, values: Array, order: int) -> Array:
    """The Laplacian in x. Curved coordinates add a term with the gradient."""
    inverse = pose.inverse_jacobian(xi)
    result = differences.laplacian(values, inverse @ inverse.swapaxes(-1, -2), order)
    if pose.bend:
        result -= pose.metric[2, 2] * dot(pose.bend(pose.bend.shift, xi, 2), differences.gradient(values, order))
    return result
