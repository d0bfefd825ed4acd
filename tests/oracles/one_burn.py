"""The least delta-v between two orbits of a point mass, with one burn on the way.

Its time and place are sought at random. Lambert's problem is solved in universal variables by bisection, so
nothing is shared with the solver.
"""

import numpy as np


def stumpff(z):
    root = np.sqrt(np.abs(z)).clip(1e-3)
    cosine, sine = np.where(z > 0, np.cos(root), np.cosh(root)), np.where(z > 0, np.sin(root), np.sinh(root))
    return np.abs(1 - cosine) / root**2, np.abs(root - sine) / root**3


def conics(mu, first, last, duration, most_turns):
    """The velocities at both ends and the lowest radius of every conic, as (conics, points, ...), or NaN."""
    near, far = np.linalg.norm(first, axis=-1), np.linalg.norm(last, axis=-1)
    way = np.array([1, -1])[:, None, None]
    size = way * np.sqrt(near * far + (first * last).sum(axis=-1))

    def time_and_y(z):
        c, s = stumpff(z)
        y = np.maximum(near + far + size * (z * s - 1) / np.sqrt(c), 0)
        return ((y / c) ** 1.5 * s + size * np.sqrt(y)) / np.sqrt(mu), y

    def bisected(rises, low, high, steps):
        for _ in range(steps):
            above = rises(middle := (low + high) / 2)
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low

    bounds = (2 * np.pi * np.arange(1, most_turns + 2))[:, None] ** 2 + 0 * size
    quickest = bisected(lambda z: time_and_y(z + 1e-3)[0] > time_and_y(z)[0], bounds[:, :-1], bounds[:, 1:], 14)
    low = np.concatenate([-50 + 0 * size, quickest, quickest], axis=1)
    z = bisected(lambda z: time_and_y(z)[0] > duration, low, np.concatenate([bounds, bounds[:, :-1]], axis=1), 36)
    time, y = time_and_y(z)
    g = np.where(np.abs(time / duration - 1) < 1e-6, size * np.sqrt(y / mu), np.nan)[..., None]
    leaving, arriving = (last - (1 - y / near)[..., None] * first) / g, ((1 - y / far)[..., None] * last - first) / g
    momentum = np.cross(first, leaving)
    eccentricity = np.linalg.norm(np.cross(leaving, momentum) / mu - first / near[..., None], axis=-1)
    climbs = (first * leaving).sum(axis=-1), (last * arriving).sum(axis=-1)
    passes = (z > 4 * np.pi**2) | ((climbs[0] < 0) & (climbs[1] > 0)) | ((way < 0) & (climbs[0] * climbs[1] > 0))
    lowest = np.where(passes, (momentum**2).sum(axis=-1) / mu / (1 + eccentricity), np.minimum(near, far))
    return [own.reshape(-1, *own.shape[2:]) for own in (leaving, arriving, lowest)]


def least_delta_v(mu, first, last, duration, floor, generator, founders=1500, generations=40):
    """`first` and `last` are the orbits' states. No conic goes below the radius `floor`."""
    radii = np.linalg.norm([first[:3], last[:3]], axis=1)
    turns = int(duration / (2 * np.pi * np.sqrt(((floor + radii.min()) / 2) ** 3 / mu)))

    def totals(burns):
        time, place = burns[:, 0].clip(1e-4, 1 - 1e-4) * duration, burns[:, 1:]
        with np.errstate(all="ignore"):
            before, after = (
                conics(mu, first[:3], place, time, turns),
                conics(mu, place, last[:3], duration - time, turns),
            )
        leaving = np.where(before[2] > floor, np.linalg.norm(before[0] - first[3:], axis=-1), np.inf)
        arriving = np.where(after[2] > floor, np.linalg.norm(after[1] - last[3:], axis=-1), np.inf)
        sums = leaving[:, None] + np.linalg.norm(before[1][:, None] - after[0], axis=-1) + arriving
        return np.fmin.reduce(sums, axis=(0, 1), initial=np.inf)

    normal = np.cross(first[:3], first[3:]) / np.linalg.norm(np.cross(first[:3], first[3:]))
    places = generator.standard_normal((founders, 3))
    places -= np.outer(places @ normal * (1 - generator.random(founders) ** 4), normal)
    heights = generator.uniform(*np.sort(radii), founders) * np.exp(
        generator.standard_normal(founders) * generator.random(founders) ** 3
    )
    places *= (heights.clip(floor) / np.linalg.norm(places, axis=1))[:, None]
    burns = np.column_stack([generator.random(founders), places])
    best = np.argsort(costs := totals(burns))[:60]
    burns, costs = burns[best], costs[best]
    for _ in range(generations):
        leaders, others = np.argsort(costs)[generator.integers(10, size=60)], generator.integers(60, size=(2, 60))
        trials = burns + generator.uniform(0.4, 1, (60, 1)) * (
            burns[leaders] - burns + burns[others[0]] - burns[others[1]]
        )
        better = (own := totals(trials)) < costs
        burns[better], costs[better] = trials[better], own[better]
    return costs.min()
