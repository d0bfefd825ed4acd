"""The cost from psi at the ends and as an integral over the density, and the relative entropy's identity with it."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from lambert_hpc.analysis.verify.check import CAUSTICS, Check
from lambert_hpc.analysis.verify.mass import stated_moments
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import Survey, tolerance_km2_s
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.storage import layout

_INTERVALS = 512
"""The intervals of the midpoint rule in time. Its error is then far below that of the spline through the snapshots."""

_SHARP = 0.01
"""The share of an end's mass at its edge above which the mean Lagrangian is singular, and its value is all error."""


def cost_checks(subject: Subject, survey: Survey) -> list[Check]:
    tolerance, centre = tolerance_km2_s(subject, survey), centre_cost_km2_s(subject)
    stated, two_epsilon = cloud_cost_km2_s(subject, survey), 2 * subject.epsilon_km2_s
    from_ends = _mean_value_function(subject, survey, "target", subject.last) - _mean_value_function(
        subject, survey, "start", 0
    )
    quadrature = _Quadrature(subject, survey.means["edge"])
    integral, error = quadrature(layout.BACKWARD, survey.means["lagrangian"], survey.means["lagrangian_error"])
    checks = [
        Check("cost_from_potential", abs(from_ends - stated), tolerance, "km^2/s", {"cost_km2_s": centre + from_ends}),
        Check(
            "cost_from_integral",
            abs(integral - stated),
            tolerance + error,
            "km^2/s",
            {"cost_km2_s": centre + integral, "quadrature_error_km2_s": error},
        ),
    ]
    if subject.caustics:
        checks[1] = Check("cost_from_integral", skipped=CAUSTICS)
    if not two_epsilon:
        return [*checks, Check("relative_entropy", skipped="no noise, see duality_gap")]

    # Girsanov's theorem for the reversed paths, whose drift comes from the forward factor.
    reverse, error = quadrature(
        layout.FORWARD, survey.means["reverse_lagrangian"], survey.means["reverse_lagrangian_error"]
    )
    entropy = reverse / two_epsilon + survey.means["log_density"][-1] - survey.means["log_density"][0]
    details = {
        "relative_entropy": centre / two_epsilon + entropy,
        "cost_over_2_epsilon": (centre + stated) / two_epsilon,
        "quadrature_error": error / two_epsilon,
    }
    figure, threshold = abs(entropy - stated / two_epsilon), (tolerance + error) / two_epsilon
    return [*checks, Check("relative_entropy", figure, threshold, "nat", details)]


def centre_cost_km2_s(subject: Subject) -> float:
    """The part of the cost that the frame's centre and the endpoints' means fix, whatever the policy."""
    cost = 0.0
    for sign, end, pose in ((-1, "start", subject.poses[0]), (1, "target", subject.poses[-1])):
        offset = stated_moments(subject, end)[0] - pose.centre_km
        cost += sign * (subject.action_km2_s(pose) + float(pose.velocity_km_s @ offset))
    return cost


def cloud_cost_km2_s(subject: Subject, survey: Survey) -> float:
    """The rest of the cost that the solution states for its fields.

    The fields hold cell averages, so the summary's correction for edges comes off, as far as the edges can explain it.
    """
    summary, most = subject.leg.summary, 2 * subject.epsilon_km2_s * survey.means["edge"].max()
    edges = max(min(summary.get("cost_of_edges_km2_s", 0.0), most), -most)
    return float(summary["cost_km2_s"] - centre_cost_km2_s(subject) - edges)


def _mean_value_function(subject: Subject, survey: Survey, end: str, snapshot: int) -> float:
    pose, (mean, covariance) = subject.poses[snapshot], stated_moments(subject, end)
    at_mean = subject.quadratic(layout.BACKWARD, pose)(mean - pose.centre_km)
    return float(at_mean + 0.5 * np.vdot(pose.gain_per_s, covariance) + survey.means["correction"][snapshot])


class _Quadrature:
    """Integrates a mean Lagrangian that is known only at the snapshots, and may span many decades.

    The frame's Gaussian cloud is integrated on a fine mesh. The rest, as a share of that cloud's energy, is a spline
    that does not overshoot.
    """

    def __init__(self, subject: Subject, edge_masses: Array) -> None:
        self._subject, frame = subject, subject.frame
        self._sharp_ends = [end for end in (0, -1) if edge_masses[end] > _SHARP]
        edges = frame.time_at(np.linspace(0, 1, _INTERVALS + 1))
        middles = (edges[1:] + edges[:-1]) / 2
        self._durations, self._readings, self._poses = np.diff(edges), frame.clock(middles), frame.poses(middles)

    def __call__(self, field: str, values: Array, errors: Array) -> tuple[float, float]:
        """The integral, and its error: that of the values, plus the area between the spline and a broken line."""
        gaussian, energy = self._gaussian(field, self._subject.poses)
        shares = (values - gaussian) / energy
        doubts = np.abs(errors) / energy
        doubts[self._sharp_ends] += np.abs(shares[self._sharp_ends])
        if -1 in self._sharp_ends:
            # A cell that holds an edge gives its mass the speed with which its node, outside, is steered in. That error
            # goes as the inverse square of the time that is left, and the last two snapshots before the end measure it.
            left_s = self._subject.times_s[-1] - self._subject.times_s[:-1]
            growth = 1 / (left_s**2 * energy[:-1])
            doubts[:-1] += growth * abs((shares[-2] - shares[-3]) / (growth[-1] - growth[-2]))
        if not np.isfinite(shares).all():
            return np.nan, 0.0
        gaussian, energy = self._gaussian(field, self._poses)
        spline = PchipInterpolator(self._subject.readings, shares)(self._readings)
        line, doubt = (np.interp(self._readings, self._subject.readings, known) for known in (shares, doubts))
        integral, error = gaussian + energy * spline, energy * (np.abs(spline - line) + doubt)
        return float(self._durations @ integral), float(self._durations @ error)

    def _gaussian(self, field: str, poses: list[Pose]) -> tuple[Array, Array]:
        """The mean Lagrangian of the frame's cloud, and a positive measure of its energy."""
        subject = self._subject
        if not subject.frame.moving:
            return np.zeros(len(poses)), np.ones(len(poses))
        axes = np.array([pose.axes_km for pose in poses])
        drifts = np.array([subject.curvature_per_s(field, pose) for pose in poses]) @ axes
        centres, times_s = np.array([pose.centre_km for pose in poses]), [pose.time_s for pose in poses]
        tides = axes.swapaxes(1, 2) @ subject.potential.hessian(centres, times_s) @ axes
        others = subject.epsilon_km2_s * np.linalg.inv(axes), axes / subject.times_s[-1]
        kinetic, *rest = ((speeds**2).sum(axis=(1, 2)) for speeds in (drifts, *others))
        return 0.5 * (kinetic - np.trace(tides, axis1=1, axis2=2)), kinetic + sum(rest)
