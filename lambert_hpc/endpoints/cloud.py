"""An endpoint given by samples."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, pieces, positive_log
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.masses import conditional_sigmas, grid_moments, moments, tail_box
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.errors import InputError

_NODES_PER_SIGMA = 1.5
"""The table's nodes to a kernel's sigma. The spline then follows the sum of kernels to within 1% in L1."""
_BLUR_RADIUS = 9
"""The nodes at which the blur is cut off. That is 6.8 of its sigmas, where it has fallen to 1e-10."""
_MARGIN = _BLUR_RADIUS + 3
"""The nodes beyond the outermost sample: the blur's radius, and room for the cubic spline."""
_MOST_NODES = 2**23
"""The size of the largest table, which takes 64 MB on every rank."""
_MOST_KEPT = 1 << 16
"""The most samples that are kept, to find the cloud's extent in any direction. More are merged, cell by cell."""
_MERGED_NODES = 3
"""The table's nodes across such a cell."""
_CHUNK = 1 << 19
"""The samples that are binned at once, which bounds the temporary arrays."""
_WIDEST = 0.99
"""The largest bandwidth. At 1 every sample would move to the mean, and the table would have no scale."""


class SampleCloud(Endpoint):
    """A Gaussian kernel estimate with exactly the weighted samples' mean and covariance S.

    Each sample moves towards the mean by the factor sqrt(1 - h^2) and gets a kernel of covariance h^2 S.
    The bandwidth h defaults to Silverman's (4 / 5n)^(1/7), for the effective number of samples n.

    The sum is stored as a cubic B-spline on a table with 1.5 nodes to a kernel's sigma, so a value costs the
    same for any number of samples. It is zero about 7 kernel sigmas from the nearest one.

    Samples with velocities also give the end its orbits.
    """

    def __init__(
        self,
        points_km: ArrayLike,
        weights: ArrayLike | None = None,
        bandwidth: float | None = None,
        velocities_km_s: ArrayLike | None = None,
    ) -> None:
        points, masses, velocities = _checked(points_km, weights, velocities_km_s)
        self.count = len(points)
        self.effective_count = float(1 / (masses @ masses))
        (digest := hashlib.sha256(points.data)).update(masses.data)
        self._digest = digest.hexdigest()
        self.mean_km, covariance = moments(points, masses)
        self.covariance_km2 = validate.covariance("the samples' covariance", covariance, self.mean_km)
        self._root = np.linalg.cholesky(self.covariance_km2)
        white, whitening = np.empty_like(points), np.linalg.inv(self._root).T
        for part in pieces(len(points)):
            white[part] = (points[part] - self.mean_km) @ whitening
        self.rule_bandwidth = (0.8 / self.effective_count) ** (1 / 7)
        self.bandwidth = self._fitting_bandwidth(bandwidth, white)
        self._table = self._tabulate(white, masses)
        self._white, self._weights, self._blur = self._outline(white, masses)
        del white
        if velocities is not None:
            self.motion = Motion.of_samples(np.hstack([points, velocities]), masses, self.bandwidth)

        # Binning leaves the table's moments slightly off. This map from its indices to km makes them exact.
        self._centre, spread = grid_moments(self._table)
        self._to_km = self._root @ np.linalg.inv(np.linalg.cholesky(spread + np.eye(3) / 3))
        self._to_index = np.linalg.inv(self._to_km)

    def log_density(self, points_km: Array) -> Array:
        from scipy.ndimage import map_coordinates

        points = np.asarray(points_km, dtype=float)
        indices = (points.reshape(-1, 3) - self.mean_km) @ self._to_index.T + self._centre
        density = map_coordinates(self._table, indices.T, order=3, mode="constant", prefilter=False)
        return positive_log(density).reshape(points.shape[:-1]) - math.log(np.linalg.det(self._to_km))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        nodes = np.unravel_index(generator.choice(self._table.size, count, p=self._table.ravel()), self._table.shape)
        spline = generator.uniform(-0.5, 0.5, (count, 3, 4)).sum(axis=-1)
        return self.mean_km + (np.transpose(nodes) + spline - self._centre) @ self._to_km.T

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        turn = whitening @ self._root
        centres = self._white @ (math.sqrt(1 - self.bandwidth**2) * turn.T)
        return tail_box(centres, self._weights, tail, blur=self._blur * np.linalg.norm(turn, axis=1))

    def finest_scale(self, whitening: Array) -> Array:
        return self.bandwidth * conditional_sigmas(self._root, whitening)

    def describe(self) -> dict[str, Any]:
        return {"kind": "samples", "count": self.count, "bandwidth": self.bandwidth, "sha256": self._digest}

    def _fitting_bandwidth(self, asked: float | None, white: Array) -> float:
        """The bandwidth asked for, or else the rule's, widened if far samples would make the table too large."""
        least = self.rule_bandwidth if asked is None else validate.positive("bandwidth", asked)
        if least > _WIDEST:
            raise InputError(f"bandwidth is a share of the cloud's sigma, at most {_WIDEST}, not {least:g}")
        span, bandwidth = np.ptp(white, axis=0), max(least, 1e-3)
        while np.prod(span * _nodes_per_unit(bandwidth) + 2 * _MARGIN + 2) > _MOST_NODES:
            bandwidth *= 1.02
            if bandwidth > _WIDEST:
                farthest = np.linalg.norm(white, axis=1).max()
                raise InputError(f"a sample lies {farthest:.3g} sigmas from the mean: remove the outliers")
        if asked is not None and bandwidth > least:
            raise InputError(f"bandwidth = {least:g} is too fine for this cloud: use {1.03 * bandwidth:.3g} or more")
        return bandwidth

    def _outline(self, white: Array, masses: Array) -> tuple[Array, Array, float]:
        """Points and masses, of a number that is bounded, which reach as far as the cloud if they have this blur."""
        if len(white) <= _MOST_KEPT:
            return white, masses, self.bandwidth
        lowest, scale = white.min(axis=0), _nodes_per_unit(self.bandwidth) / _MERGED_NODES
        shape = ((white.max(axis=0) - lowest) * scale).astype(int) + 1
        sums = np.zeros((4, shape.prod()))
        for own, mass in _chunks(white, masses):
            cells = np.ravel_multi_index(tuple(((own - lowest) * scale).astype(np.intp).T), shape)
            sums += [np.bincount(cells, mass * column, shape.prod()) for column in (*own.T, 1)]
        sums = sums[:, sums[3] > 0]
        return (
            (sums[:3] / sums[3]).T,
            sums[3],
            self.bandwidth * math.sqrt(1 + (_MERGED_NODES / _NODES_PER_SIGMA) ** 2 / 12),
        )

    def _tabulate(self, white: Array, masses: Array) -> Array:
        """The spline's coefficients: the whitened samples, binned linearly and blurred. They add up to 1."""
        from scipy.ndimage import gaussian_filter

        lowest, scale = white.min(axis=0), _nodes_per_unit(self.bandwidth)
        shape = tuple(((white.max(axis=0) - lowest) * scale + _MARGIN).astype(np.intp) + _MARGIN + 2)
        table = np.zeros(math.prod(shape))
        for own, mass in _chunks(white, masses):
            below = (indices := (own - lowest) * scale + _MARGIN).astype(np.intp)
            cells, beyond = np.ravel_multi_index(tuple(below.T), shape), (indices - below).T
            shares = 1 - beyond, beyond
            for a, b, c in itertools.product((0, 1), repeat=3):
                corner = mass * shares[a][0] * shares[b][1] * shares[c][2]
                table += np.bincount(cells + (a * shape[1] + b) * shape[2] + c, corner, table.size)
        # Linear binning and the spline add the variances 1/6 and 1/3 to that of the blur.
        sigma = math.sqrt(_NODES_PER_SIGMA**2 - 0.5)
        blurred = gaussian_filter(table.reshape(shape), sigma, mode="constant", radius=_BLUR_RADIUS)
        return np.asarray(blurred / blurred.sum())


def _chunks(white: Array, masses: Array) -> Iterator[tuple[Array, Array]]:
    return ((white[n : n + _CHUNK], masses[n : n + _CHUNK]) for n in range(0, len(white), _CHUNK))


def _nodes_per_unit(bandwidth: float) -> float:
    """Table nodes across one sigma of the samples before they are moved."""
    return _NODES_PER_SIGMA * math.sqrt(1 - bandwidth**2) / bandwidth


def _checked(
    points_km: ArrayLike, weights: ArrayLike | None, velocities_km_s: ArrayLike | None
) -> tuple[Array, Array, Array | None]:
    """The samples that have weight, their weights scaled to add up to 1, and any velocities of theirs."""
    try:
        points = np.asarray(points_km, dtype=float)
        masses = np.ones(points.shape[:1]) if weights is None else np.asarray(weights, dtype=float)
        velocities = None if velocities_km_s is None else np.asarray(velocities_km_s, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("samples and their weights must be arrays of numbers") from None
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"samples must have the shape (n, 3), not {points.shape}")
    if masses.shape != points.shape[:1]:
        raise InputError(f"there are {len(points)} samples, but the weights have the shape {masses.shape}")
    if velocities is not None and velocities.shape != points.shape:
        raise InputError(f"there are {len(points)} samples, but the velocities have the shape {velocities.shape}")
    for name, own in ("position", points), ("velocity", velocities):
        if own is not None and (bad := ~(np.abs(own) <= validate.LARGEST).all(axis=1)).any():
            raise InputError(
                f"sample {bad.argmax() + 1} is not a finite {name}: [{validate.listed(own[bad.argmax()])}]"
            )
    if (bad := ~(np.isfinite(masses) & (masses >= 0))).any():
        raise InputError(f"sample {bad.argmax() + 1} has the weight {masses[bad.argmax()]:g}; it must be 0 or positive")
    if not masses.any():
        raise InputError("every sample has the weight 0")
    masses = masses / masses.max()
    # Particle filters leave weights far below rounding error, often on samples far from the rest.
    kept = masses > 1e-16
    rows = slice(None) if kept.all() else kept
    return (
        np.ascontiguousarray(points[rows]),
        masses[rows] / masses[rows].sum(),
        None if velocities is None else velocities[rows],
    )
