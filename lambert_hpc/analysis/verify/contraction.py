"""The rate at which the recursion contracted in Hilbert's metric, from its history."""

import itertools
from collections.abc import Mapping

import numpy as np

from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.arrays import Array


def contraction_check(history: Mapping[str, Array]) -> Check:
    """The typical ratio of one distance to the last on the same grid, over all grids of the last engine.

    Acceleration lowers the marginal's error, and Hilbert's distance only on the whole. One large rise spoils the mean
    rate, and a run of small ones after a large fall spoils the median. So the recursion fails only if both do.
    """
    rows = zip(history["points"], history["time_steps"], history["hilbert_distance"], strict=True)
    ratios: list[float] = []
    for (_, steps), run in itertools.groupby(reversed(list(rows)), key=lambda row: row[:2]):
        if (steps == 0) != (history["time_steps"][-1] == 0):
            break
        ratios += [later / earlier for (*_, later), (*_, earlier) in itertools.pairwise(run) if earlier != 0]
    if not ratios:
        return Check("contraction_rate", skipped="no grid needed a second iteration")
    details = {"ratios": ratios[::-1], "last_hilbert_distance": history["hilbert_distance"][-1]}
    rate = np.minimum(np.median(ratios), np.prod(ratios) ** (1 / len(ratios)))
    return Check("contraction_rate", float(rate), float(np.nextafter(1, 0)), details=details)
