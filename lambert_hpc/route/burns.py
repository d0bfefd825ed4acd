"""The search for the mid-course burn that saves the most delta-v across a segment."""

from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.route.guesses import by_evolution, by_primer
from lambert_hpc.route.midcourse import Guess
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Trajectory

_COASTS = 4
"""The number of cheapest trajectories along which the primer is followed."""

_HOPE = 1.1
"""A guess is followed up if its estimate is under this multiple of the least delta-v so far."""

_MOST_TRIES = 8
"""The most guesses of each kind that are followed up."""

_SAME_VALLEY = 0.05
"""Two guesses lead to one optimum if their velocities differ by less than this share of the delta-v, and their times
by less than this share of the flight or of an orbit."""


def with_burns(segment: Segment, known: list[Trajectory], delta_v_km_s: float, plane: Array | None) -> list[Trajectory]:
    """Trajectories with a burn that may take less than `delta_v_km_s`, the cheapest first.

    `known` are good ones without. If the segment has been searched in rougher forces, only those optima are tried.
    """
    search = replace(segment.search(np.array(segment.orbits)), plane=plane)
    starts = [search.orbits_km_s, *(one.guess.velocities_km_s for one in known[:_COASTS])]
    span_s = segment.duration_s / max(segment.gravity.orbits(segment.start_km, starts[0][0], segment.duration_s), 1)
    seen: list[Guess] = []
    found: list[Trajectory] = []

    def is_new(guess: Guess) -> bool:
        return not any(
            np.linalg.norm(guess.velocities_km_s - other.velocities_km_s) < _SAME_VALLEY * guess.delta_v_km_s
            and abs(guess.time_s - other.time_s) < _SAME_VALLEY * span_s
            for other in seen
        )

    if segment.rough_optima is None:
        kinds = [[guess for start in starts for guess in by_primer(search, start)], by_evolution(search)]
    else:
        kinds = [segment.rough_optima]
    for guesses in kinds:
        tries = 0
        for guess in sorted(guesses, key=lambda guess: guess.delta_v_km_s):
            if tries < _MOST_TRIES and guess.delta_v_km_s < _HOPE * delta_v_km_s and is_new(guess):
                tries += 1
                seen.append(guess)
                if best := search.optimum(guess):
                    trajectory = segment.through(search, best)
                    if trajectory.clear and trajectory.lowest_radius_km > (1 - 1e-6) * search.floor_km:
                        found.append(trajectory)
                        delta_v_km_s = min(delta_v_km_s, best.delta_v_km_s)
    return sorted(found, key=segment.delta_v_km_s)
