"""Bridges in one dimension between Gaussians, in any potential V(x, t), by methods that share nothing with the solver.

Each returns the cost, and the mean and the variance of the departure velocity. An end is its mean and its sigma.
"""

import numpy as np
from scipy.integrate import solve_ivp


def without_noise(potential, start, target, duration):
    """The monotone map, flown on arcs that the secant method finds. The force comes from a complex step."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    first, last, weights = start[0] + start[1] * nodes, target[0] + target[1] * nodes, weights / weights.sum()

    def rates(time, state):
        x, v, _ = np.split(state, 3)
        return np.concatenate([v, -potential(x + 1e-30j, time).imag / 1e-30, v**2 / 2 - potential(x, time)])

    def flown(v):
        launch = np.concatenate([first, v, 0 * v])
        return np.split(solve_ivp(rates, (0, duration), launch, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1], 3)

    v = (last - first) / duration
    for _ in range(6):
        miss = flown(v)[0] - last
        v = v - miss * 1e-6 / (flown(v + 1e-6)[0] - last - miss)
    return weights @ flown(v)[2], weights @ v, weights @ v**2 - (weights @ v) ** 2


def with_noise(potential, start, target, duration, epsilon, reach=12.0, points=201, steps=48):
    """Sinkhorn's iteration on a dense kernel, which is a product of Strang's steps."""
    x, step = np.linspace(-reach, reach, points), duration / steps
    heat = (
        np.exp(-(np.subtract.outer(x, x) ** 2) / (4 * epsilon * step))
        * (x[1] - x[0])
        / np.sqrt(4 * np.pi * epsilon * step)
    )
    kernel = np.eye(points)
    for middle in (np.arange(steps) + 0.5) * step:
        half = np.exp(step * potential(x, middle) / (4 * epsilon))
        kernel = kernel @ (half[:, None] * heat * half)
    first, last = (np.exp(-0.5 * ((x - mean) / sigma) ** 2) for mean, sigma in (start, target))
    first, last, factor = first / first.sum(), last / last.sum(), np.ones(points)
    for _ in range(400):
        factor = last / ((first / (kernel @ factor)) @ kernel)
    value = 2 * epsilon * np.log(kernel @ factor)
    v = np.gradient(value, x)
    return 2 * epsilon * last @ np.log(factor) - first @ value, first @ v, first @ v**2 - (first @ v) ** 2
