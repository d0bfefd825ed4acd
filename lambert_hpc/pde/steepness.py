"""How steep the PDE's factors will be, estimated from the problem alone.

A factor is u = g exp(p / 2 epsilon), and the stencil follows it only while log u changes little from node to node. Two
things give the correction p a slope: gravity beyond its linear part, and ends that differ in shape.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.dynamics.frame import MovingFrame

_DRAWS = 4096
"""The number of draws from each end, which give the distance between their quantiles to about 0.03 sigmas."""

_TAILS = 5.0
"""Gravity's slope grows as the square of the distance, and is this many times its mean at three sigmas along a needle.
Noise draws a path there back to the centre, as far as it weakens the correlation."""


def steepness(problem: Problem, frame: MovingFrame) -> float:
    """The slope of p / 2 epsilon that the grid must follow, in e-folds for each sigma."""
    of_gravity = max(_TAILS * frame.correlation.max() ** 2, 1) * _of_gravity(frame)
    slopes = of_gravity + (0 if problem.gaussian else _of_shapes(problem, frame))
    return float(np.linalg.norm(slopes) / (2 * frame.epsilon_km2_s))


def _of_gravity(frame: MovingFrame) -> Array:
    """The slope of p along each axis from the force that linearised gravity leaves out, over the whole flight."""
    (nodes, weights), potential = np.polynomial.legendre.leggauss(8), frame.potential
    xi, impulse = np.random.default_rng(0).standard_normal((64, 3)), np.zeros((64, 3))
    for pose, weight in zip(frame.poses((1 + nodes) / 2 * frame.flight_time_s), weights, strict=True):
        offset, centre = pose.offset(xi), pose.centre_km
        linear = potential.gradient(centre, pose.time_s) + offset @ potential.hessian(centre, pose.time_s)
        force = potential.gradient(centre + offset, pose.time_s) - linear
        impulse += weight * frame.flight_time_s / 2 * force @ pose.axes_km
    return np.asarray(np.sqrt(np.mean(impulse**2, axis=0)))


def _of_shapes(problem: Problem, frame: MovingFrame) -> Array:
    """The slope of p along each canonical axis that moves the start's quantiles onto the target's."""
    ends, generator = (problem.scenario.start, problem.scenario.target), np.random.default_rng(0)
    first, last = (
        np.sort(pose.coordinates(end.sample(_DRAWS, generator)), axis=0)
        for end, pose in zip(ends, frame.canonical_ends(), strict=True)
    )
    return np.asarray(frame.coupling_km2_s * frame.correlation * np.sqrt(np.mean((first - last) ** 2, axis=0)))
