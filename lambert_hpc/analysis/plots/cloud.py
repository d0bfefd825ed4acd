"""A snapshot's density, reduced to a size that every rank can hold, and its projections on lines and planes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.solution.leg import Leg
from lambert_hpc.storage import layout

_MOST_CELLS, _MOST_ALONG = 64**3, 256
"""The most cells in all, and along one axis, as a row of slots needs. Finer grids are averaged over blocks of nodes."""

_TAIL = 1e-5
"""The share of the mass that may be cut off on each side: a hundredth of the least that a figure leaves out."""

_MARGIN = 2
"""The cells that are kept beyond the mass, which is the reach of a cubic spline."""

_MAGNIFICATION = 4
"""The factor by which a projection's mesh is finer than the cells, so that contours have no corners."""

_PARTICLES, _CLOSER = 2**19, np.array([1, 1, 2])
"""The particles of a bent cloud, and how close they lie along x, y and z. Along z a blur cuts across the bend."""

_BLUR = 0.6
"""The sigma of a particle's blur, in the particles' spacings. It leaves ripples of exp(-2 pi^2 0.6^2), or 0.1%."""

_LEAST_BLUR = {1: 0.002, 2: 0.03}
"""The least blur on a line and on a plane, in the projection's sigmas, which bounds the size of its mesh."""

_BLUR_CELLS = 1.5
"""The blur's sigma in cells of the projection's mesh. On a coarser mesh, the particles' lattice shows as moiré."""

_STAGGER = np.array([0.7548776662, 0.5698402910])
"""The powers of the inverse plastic number, whose multiples spread a plane's nodes evenly over the unit interval."""


@dataclass(frozen=True)
class Projection:
    """A marginal density in k dimensions, on a mesh that may be skewed."""

    offsets_km: Array
    """The nodes' offsets from the point of view, with shape (..., k)."""
    density: Array
    """The density per km^k, with shape (...)."""

    def level(self, share: float) -> float:
        """The density whose contour holds this share of the mass."""
        ordered = np.sort(self.density, axis=None)[::-1]
        return float(ordered[np.searchsorted(np.cumsum(ordered), share * ordered.sum())])

    def holding(self, share: float) -> Array:
        """The offsets inside the contour that holds this share of the mass."""
        return self.offsets_km[self.density >= self.level(share)]


@dataclass(frozen=True)
class Cloud:
    """The cell with index n holds `mass[n]`, and is centred on `first + spacing * n` in the pose's coordinates."""

    pose: Pose
    first: Array
    spacing: Array
    mass: Array

    @property
    def time_s(self) -> float:
        return float(self.pose.time_s)

    @cached_property
    def mean_km(self) -> Array:
        return self.pose.centre_km + self.mass.ravel() @ self.pose.offset(self._xi(self._cells))

    @cached_property
    def principal_axes(self) -> Array:
        """Unit vectors in rows, from the longest axis to the shortest."""
        return np.linalg.svd(self._spread_km)[0].T

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        cells = generator.choice(self._cells, count, p=self.mass.ravel())
        return self.pose.position(self._xi(cells + generator.uniform(-0.5, 0.5, cells.shape)))

    def project(self, directions: Array, centre_km: Array) -> Projection:
        """The density of `directions @ (x - centre_km)`, for one or two directions in rows."""
        offsets_km, density = (self._project_bent if self.pose.bend else self._project_straight)(directions)
        return Projection(offsets_km + directions @ (self.pose.centre_km - centre_km), density)

    def _project_straight(self, directions: Array) -> tuple[Array, Array]:
        """Offsets from the pose's centre, and the density there.

        Binning the cells would show the grid as ripples. So this sums an interpolant over a lattice that is turned
        to face the view. The lattice is in index space, where even a needle is round.
        """
        shown, reach = len(directions), directions @ self.pose.axes_km * self.spacing
        basis = np.linalg.qr(reach.T, mode="complete")[0]
        turned = self._cells[self.mass.ravel() > _TAIL / self.mass.size] @ basis
        ticks = [np.arange(along.min() - _MARGIN, along.max() + _MARGIN + 1) for along in turned.T]
        lattice = np.tensordot(basis, np.meshgrid(*ticks, indexing="ij"), axes=1)
        root = ndimage.map_coordinates(self._spline, lattice, prefilter=False)
        sums = (root**2).sum(axis=tuple(range(shown, 3)))

        fine = [np.linspace(along[0], along[-1], _MAGNIFICATION * (len(along) - 1) + 1) for along in ticks[:shown]]
        mesh = np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1)
        smooth = ndimage.zoom(np.sqrt(sums), np.divide(mesh.shape[:-1], sums.shape), mode="nearest") ** 2
        scale_km = reach @ basis[:, :shown]
        offsets_km = directions @ self.pose.offset(self.first) + mesh @ scale_km.T
        return offsets_km, smooth / abs(np.linalg.det(scale_km))

    def _project_bent(self, directions: Array) -> tuple[Array, Array]:
        """As `_project_straight`, by binning particles, since no lattice faces the view all along a bend."""
        offsets_km, masses, spacing = self._particles
        blur_km = directions @ np.hstack(
            [_BLUR * self.pose.axes_km * spacing, _LEAST_BLUR[len(directions)] * self._spread_km]
        )
        scale_km = np.linalg.qr(blur_km.T)[1].T / _BLUR_CELLS
        places = offsets_km @ np.linalg.solve(scale_km, directions).T
        corner = places.min(axis=0) - _MARGIN
        blurred = _blurred(places - corner, masses)
        mesh = corner + np.moveaxis(np.indices(blurred.shape), 0, -1)
        return mesh @ scale_km.T, blurred / abs(np.linalg.det(scale_km))

    def _xi(self, index: Array) -> Array:
        return self.first + self.spacing * index

    @cached_property
    def _spread_km(self) -> Array:
        """A square root of the covariance. It is taken in the frame's axes, where a needle keeps its digits."""
        zeta = self.pose.straightened(self._xi(self._cells))
        covariance = np.cov(zeta.T, aweights=self.mass.ravel(), ddof=0) + 1e-9 * np.diag(self.spacing**2)
        return self.pose.axes_km @ np.linalg.cholesky(covariance)

    @cached_property
    def _particles(self) -> tuple[Array, Array, Array]:
        """The particles' offsets, masses and spacing in xi. Their columns are staggered, or a bend would show beads."""
        spans = np.array(self.mass.shape) - 1
        counts = np.ceil(spans * _CLOSER * np.cbrt(_PARTICLES / np.prod(spans * _CLOSER))).astype(int)
        steps, lattice = spans / counts, np.indices(tuple(counts), dtype=float).reshape(3, -1).T
        lattice[:, 2] += lattice[:, :2] @ _STAGGER % 1
        masses = ndimage.map_coordinates(self._spline, (lattice * steps).T, prefilter=False) ** 2
        held = masses > _TAIL * masses.mean()
        return self.pose.offset(self._xi(lattice[held] * steps)), masses[held] / masses.sum(), self.spacing * steps

    @cached_property
    def _cells(self) -> Array:
        return np.indices(self.mass.shape, dtype=float).reshape(3, -1).T

    @cached_property
    def _spline(self) -> Array:
        """The spline of the mass's square root, which is smoother than the mass and cannot give a negative one."""
        return np.asarray(ndimage.spline_filter(np.sqrt(self.mass)))


def _blurred(places: Array, masses: Array) -> Array:
    """Point masses on a unit mesh, by a quadratic spline, whose variance of 1/4 counts towards their blur."""
    nodes = np.rint(places).astype(int).T
    apart, shape = places.T - nodes, nodes.max(axis=1) + _MARGIN + 1
    shares = {-1: (0.5 - apart) ** 2 / 2, 0: 0.75 - apart**2, 1: (0.5 + apart) ** 2 / 2}
    sums = np.zeros(shape.prod())
    for steps in itertools.product(shares, repeat=len(nodes)):
        weights = math.prod((shares[step][axis] for axis, step in enumerate(steps)), start=masses)
        sums += np.bincount(np.ravel_multi_index(tuple(nodes + np.array(steps)[:, None]), shape), weights, len(sums))
    return np.asarray(ndimage.gaussian_filter(sums.reshape(shape), math.sqrt(_BLUR_CELLS**2 - 0.25)))


def read_cloud(leg: Leg, snapshot: int, comm: MPI.Intracomm) -> Cloud:
    """Reduce one snapshot. Each rank reads its share of the planes, one at a time. Collective."""
    box, pose = leg.box, leg.frame.pose(leg.times_s[snapshot])

    def planes(begin: int, end: int) -> Iterator[tuple[int, Array]]:
        for z in range(begin + comm.rank, end, comm.size):
            density = leg.read(snapshot, layout.DENSITY, slice(z, z + 1))[0]
            yield z, np.fmax(density, 0, dtype=float)

    profiles = [np.zeros(count) for count in box.shape]
    with collective_errors(comm):
        for z, plane in planes(0, box.shape[0]):
            profiles[0][z] = plane.sum()
            profiles[1] += plane.sum(axis=1)
            profiles[2] += plane.sum(axis=0)
    for profile in profiles:
        comm.Allreduce(MPI.IN_PLACE, profile)
    along_z, along_y, along_x = blocks = _blocks(profiles)

    mass = np.zeros([len(along) for along in blocks])
    with collective_errors(comm):
        for z, plane in planes(along_z.start, along_z.stop):
            rows = np.add.reduceat(plane[: along_y.stop], along_y, axis=0)
            mass[(z - along_z.start) // along_z.step] += np.add.reduceat(rows[:, : along_x.stop], along_x, axis=1)
    comm.Allreduce(MPI.IN_PLACE, mass)

    first, widths = np.array([(along.start, along.step) for along in blocks[::-1]]).T
    first_centre = box.first_node + (first + (widths - 1) / 2) * box.spacing
    return Cloud(
        replace(pose, time_s=leg.begin_s + pose.time_s), first_centre, widths * box.spacing, mass.T / mass.sum()
    )


def _blocks(profiles: list[Array]) -> list[range]:
    """For each axis, the first node of each block, over the part that holds the mass. All axes are thinned alike."""
    spans = []
    for profile in profiles:
        first, last = np.searchsorted(np.cumsum(profile), np.array([_TAIL, 1 - _TAIL]) * profile.sum())
        spans.append(range(max(first - _MARGIN, 0), min(last + 1 + _MARGIN, len(profile))))
    step = math.ceil((math.prod(map(len, spans)) / _MOST_CELLS) ** (1 / 3))
    return [range(span.start, span.stop, max(step, math.ceil(len(span) / _MOST_ALONG))) for span in spans]
