"""The masses of a box's cells, for weighted particles that each stand for a Gaussian. They are positive and sum to 1.

A quadratic spline shares each particle among the nodes, and has a variance of 1/4 in square cells. Joining halved
cells again adds 1/2. Along an axis where that is too much, the particles first move uphill by as much as they will be
spread. Along the others, a blur adds the rest.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box
from lambert_hpc.parallel.reductions import global_sum, mean_and_covariance

TOGETHER = 20
"""The most snapshots that are made at once, since every rank holds the masses of all of them."""

_THINNEST = 0.75
"""The largest share of its variance that a lobe gives up to the spline. A sheet has too little, and stays blurred."""

_ORDER = 10
"""The order of the blur's derivatives. Their symbols join smoothly at the highest wave number, where the exact ones
would ring across the box. Lower orders would flatten a ridge that is oblique to the grid."""

_QUICK = np.sort([2**a * 3**b * 5**c for a in range(1, 20) for b in range(3) for c in range(2)])
"""Even lengths whose Fourier transforms are quick."""


@dataclass(frozen=True)
class Swarm:
    """This rank's particles at one time. Places and the Gaussian's covariance are in the box's coordinates."""

    box: Box
    cuts: Indices
    """For each axis, 2 if the cells are halved and otherwise 1. A blur would ring about a lobe that is narrower."""
    places: Array
    masses: Array
    covariance: Array


def spread(swarms: Iterator[Swarm], comm: MPI.Intracomm) -> Iterator[Array]:
    """Yield each swarm's masses on its whole box. The ranks take turns with the blurs. Collective."""
    while True:
        fields, own = [], None
        for rank, swarm in enumerate(itertools.islice(swarms, min(comm.size, TOGETHER))):
            fine, lack = _deposited(swarm, comm)
            comm.Reduce(*((MPI.IN_PLACE, fine) if rank == comm.rank else (fine, None)), root=rank)
            own = (swarm, fine, lack) if rank == comm.rank else own
            fields.append(np.empty(swarm.box.shape))
        if not fields:
            return
        if own:
            fields[comm.rank][:] = _blurred(*own)
        for rank, field in enumerate(fields):
            comm.Bcast(field, rank)
        yield from (field / field.sum() for field in fields)


def _deposited(swarm: Swarm, comm: MPI.Intracomm) -> tuple[Array, Array]:
    """This rank's masses on the cut cells, and the covariance in those cells that they still lack."""
    spacing, points = swarm.box.spacing / swarm.cuts, (swarm.cuts * swarm.box.points).tolist()
    places = np.divide(swarm.places - swarm.box.first_node, spacing, order="C")

    def deposit() -> Array:
        field = np.zeros(points[::-1])
        kernels.call("deposit", *points, len(places), places, swarm.masses, field)
        return field

    variances, axes = np.linalg.eigh(swarm.covariance / np.outer(spacing, spacing) - np.diag(swarm.cuts / 2 - 1 / 4))
    excess, lack = comm.bcast([axes * np.maximum(sign * variances, 0) @ axes.T for sign in (-1, 1)])
    if excess.any():
        score = np.empty_like(places)
        kernels.call("score", *points, global_sum(comm, deposit()), len(places), places, score)
        places = _uphill(places, swarm.masses, score, excess, comm)
    return deposit(), lack


def _uphill(places: Array, masses: Array, score: Array, excess: Array, comm: MPI.Intracomm) -> Array:
    """The places, moved along the gradient `score` of the log density until their covariance has lost `excess`.

    The regression of the places on the score gives each one's offset within its own lobe, and only that is shrunk.
    """
    mean, joint = mean_and_covariance(comm, masses, np.hstack([places, score]))
    to_offset = np.linalg.solve(joint[3:, 3:] + 1e-9 * np.eye(3), joint[3:, :3])
    root = np.linalg.cholesky(joint[:3, 3:] @ to_offset + 1e-9 * np.eye(3))
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
    shrink = axes * (np.sqrt(1 - np.minimum(shares, _THINNEST)) - 1) @ axes.T
    return np.asarray(places + (score - mean[3:]) @ (to_offset @ np.linalg.solve(root.T, shrink @ root.T)))


def _blurred(swarm: Swarm, fine: Array, lack: Array) -> Array:
    """The field of the cut cells, blurred by this covariance and taken at the box's own nodes."""
    cuts = swarm.cuts[::-1]
    for axis in np.flatnonzero(cuts > 1):  # Each node that is dropped gives half of its mass to either neighbour.
        fine = fine + (np.roll(fine, 1, axis) + np.roll(fine, -1, axis)) / 2
    if not lack.any():
        return fine[tuple(slice(None, None, cut) for cut in cuts)]
    shape = _QUICK[np.searchsorted(_QUICK, fine.shape)].tolist()
    z, y, x = np.ix_(*(2 * np.pi * np.fft.fftfreq(count, 1.0) for count in shape))
    waves = np.abs(x[..., : shape[2] // 2 + 1]), y, z
    slopes = [k * (1 - (k / np.pi) ** _ORDER) for k in waves]
    bends = [lack[a, a] * k**2 * (1 / 2 - (k / np.pi) ** _ORDER / (_ORDER + 2)) for a, k in enumerate(waves)]
    field = np.fft.rfftn(fine, shape, (0, 1, 2))
    field *= np.exp(
        (-bends[0] - bends[1] - lack[0, 1] * slopes[0] * slopes[1] - bends[2])
        - slopes[2] * (lack[0, 2] * slopes[0] + lack[1, 2] * slopes[1])
    )
    for axis in range(2):
        field = np.fft.ifft(field, axis=axis)[(*[slice(None)] * axis, slice(0, fine.shape[axis], cuts[axis]))]
    return np.asarray(np.maximum(np.fft.irfft(field, shape[2])[..., : fine.shape[2] : cuts[2]], 0))
