"""A solution opened for reading. It needs neither MPI nor PETSc, and reads its fields in bounded pieces."""

import json
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Mask, pieces
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.errors import InputError
from lambert_hpc.policy.tiles import Window
from lambert_hpc.solution.leg import Leg, damaged
from lambert_hpc.storage import layout
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5

_COAST_STEP = 0.3
"""The `step_share` of the transport map's arcs. It leaves an error a thousand times that of rounding."""


class OutsideGridWarning(UserWarning):
    """Some points lie where the solution has no values, and got the fallback. `Solution.covers` says which."""


class Solution:
    """The policy and the density at inertial positions of shape (..., 3) in km, at any time of the flight.

    At points that it does not cover, the density is 0. The Green's function still steers them to the target if it finds
    an arc. Otherwise the policy is the frame's: the optimal one between Gaussians with the endpoints' moments, in
    gravity linearised about the arc. A fixed frame's is to stand still. At the time of a waypoint, the policy is that
    of the leg that begins there.
    """

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.file = path, file
        self.summary: dict[str, Any] = json.loads(file["summary"][()])
        self.scenario: dict[str, Any] = json.loads(file["scenario"][()])
        self.legs = [Leg(path, prefix, group) for prefix, group in layout.legs_in(file).items()]
        """The bridges that the flight is made of."""
        first = self.legs[0]
        self.epsilon_km2_s = first.epsilon_km2_s
        self.flight_time_s = float(self.summary["flight_time_s"]) if self.legs[1:] else first.flight_time_s
        self.history = {name: np.concatenate([leg.history[name] for leg in self.legs]) for name in first.history}
        self._series = layout.series([len(leg.times_s) for leg in self.legs])
        self.times_s: Array = np.array([self.legs[leg].begin_s + self.legs[leg].times_s[n] for leg, n in self._series])
        if self.legs[1:]:
            self.times_s[-1] = self.flight_time_s  # The sum may differ in its last digit.

    def __enter__(self) -> "Solution":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.file.close()

    def density(self, points_km: ArrayLike, time_s: float) -> Array:
        """The probability density rho in 1/km^3."""
        leg, pose, xi = self._located(points_km, time_s)
        return _warned(*leg.fields.density(pose, xi), "the density there is 0")

    def velocity(self, points_km: ArrayLike, time_s: float) -> Array:
        """The feedback v = grad psi in km/s."""
        leg, pose, xi = self._located(points_km, time_s)
        values, known = leg.policy.velocity(pose, xi)
        return _warned(values, known & _on_grid(leg, xi), self._fallback)

    def potential(self, points_km: ArrayLike, time_s: float) -> Array:
        """The value function psi in km^2/s. Its mean does not jump at a waypoint."""
        leg, pose, xi = self._located(points_km, time_s)
        values, known = leg.policy.potential(pose, xi)
        if earlier := self.legs[: self.legs.index(leg)]:
            first, own = (part.summary["mean_departure_potential_km2_s"] for part in (earlier[0], leg))
            values = values + first + sum(part.summary["cost_km2_s"] for part in earlier) - own
        return _warned(values, known & _on_grid(leg, xi), self._fallback)

    def covers(self, points_km: ArrayLike, time_s: float) -> Mask:
        """Where the policy is the computed one: on the grid, above the body, and where the factor is known."""
        leg, pose, xi = self._located(points_km, time_s)
        return leg.policy.potential(pose, xi)[1] & _on_grid(leg, xi)

    def transport_map(self, points_km: ArrayLike) -> Array:
        """With no noise: where a spacecraft arrives that takes the policy's velocity as each leg begins, and coasts."""
        if self.epsilon_km2_s:
            raise InputError("only a solution with epsilon_km2_s = 0 has a transport map: with noise, fly sample paths")
        points = _points(points_km)
        positions, covered = points.reshape(-1, 3).copy(), np.ones(points.size // 3, dtype=bool)
        for leg in self.legs:
            _, pose, xi = self._located(positions, leg.begin_s)
            velocity, known = leg.policy.velocity(pose, xi)
            covered &= known & _on_grid(leg, xi)
            for part in pieces(len(positions)):
                launch = States.leaving(positions[part], velocity[part], len(positions[part]))
                positions[part] = coast(leg.frame.potential, launch, leg.flight_time_s, _COAST_STEP)[0].position
        return _warned(positions.reshape(points.shape), covered, self._fallback)

    def sample_start(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho0, with shape (count, 3)."""
        return self.legs[0].sample_start(count, generator)

    def sample_target(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho1, with shape (count, 3)."""
        return self.legs[-1].sample_target(count, generator)

    def read(self, snapshot_index: int, field: str, planes: slice | Window = slice(None)) -> Array:
        """A field of the full form, indexed [z, y, x]: some planes of constant z, or a block given by three slices.

        With no noise, the first snapshot of each leg also has the field `transport_map`, to that leg's end.
        """
        leg, own = self.snapshot(snapshot_index)
        return leg.read(own, field, planes)

    def snapshot(self, index: int) -> tuple[Leg, int]:
        """The leg that holds a snapshot, and its number there."""
        if not -len(self.times_s) <= index < len(self.times_s):
            raise InputError(f"there is no snapshot {index}: the solution has {len(self.times_s)}")
        leg, own = self._series[index]
        return self.legs[leg], own

    @property
    def _fallback(self) -> str:
        if not self.legs[0].policy.interpolated:
            return "they are steered to the target if an arc is found, though not at the least cost"
        return "they get the frame's Gaussian policy" if self.legs[0].frame.moving else "the velocity there is 0"

    def _located(self, points_km: ArrayLike, time_s: float) -> tuple[Leg, Pose, Array]:
        if not self.file:
            raise InputError(f"{self.path} has been closed")
        time_s = validate.positive("time_s", time_s, or_zero=True)
        if time_s > self.flight_time_s * (1 + 1e-12):
            raise InputError(f"time_s must lie between 0 and the flight time, {self.flight_time_s:g}, not {time_s:g}")
        leg = next(leg for leg in reversed(self.legs) if leg.begin_s <= time_s)
        pose = leg.pose(
            leg.flight_time_s if time_s >= self.flight_time_s else min(time_s - leg.begin_s, leg.flight_time_s)
        )
        return leg, pose, pose.coordinates(_points(points_km))


def solution_path(folder_or_file: str | os.PathLike[str]) -> Path:
    path = Path(folder_or_file)
    return path / layout.SOLUTION if os.path.isdir(path) else path  # noqa: PTH112 (Path.is_dir may raise)


def open_solution(folder_or_file: str | os.PathLike[str]) -> Solution:
    """Open the folder that `solve` wrote, or its solution.h5. Close it after use, or use it in a `with` block."""
    with ExitStack() as stack:
        solution = stack.enter_context(open_without_terminals(solution_path(folder_or_file)))
        for leg in solution.legs:
            leg.terminal = leg.read_terminal()
        stack.pop_all()
    return solution


def open_without_terminals(path: Path) -> Solution:
    """A solution whose legs have yet to be given their `terminal`, which one rank can read for all."""
    try:
        file = open_hdf5(path)
    except FileNotFoundError:
        hint = "its solve gave no result to trust" if path.with_name(layout.SUMMARY).exists() else "solve first"
        raise InputError(f"there is no solution at {path}: {hint}") from None
    except OSError as error:
        if error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not a lambert-hpc solution: it is not an HDF5 file") from None
        raise damaged(path, error) from None
    try:
        _check_format(path, file)
        return Solution(path, file)
    except DAMAGE as error:
        file.close()
        raise (error if isinstance(error, InputError) else damaged(path, error)) from None


def _check_format(path: Path, file: h5py.File) -> None:
    if str(file.attrs.get("format")) == layout.EXCERPT_FORMAT:
        raise InputError(f"{path} holds only some snapshots, for ParaView: use the solution that it was made from")
    if str(file.attrs.get("format")) != layout.SOLUTION_FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not a lambert-hpc solution")
    if (version := int(file.attrs["format_version"])) > layout.SOLUTION_FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lambert-hpc reads up to {layout.SOLUTION_FORMAT_VERSION}: "
            "upgrade it"
        )


def _points(points_km: ArrayLike) -> Array:
    try:
        points = np.asarray(points_km, dtype=float)
    except (TypeError, ValueError):
        raise InputError("points_km must be an array of numbers with shape (..., 3)") from None
    if points.shape[-1:] != (3,):
        raise InputError(f"points_km must have shape (..., 3), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("points_km must be finite")
    return points


def _on_grid(leg: Leg, xi: Array) -> Mask:
    index = leg.box.index_of(xi)
    return np.asarray(((index >= -0.5) & (index <= np.array(leg.box.points) - 0.5)).all(axis=-1))


def _warned(values: Array, known: Mask, fallback: str) -> Array:
    if not known.all():
        message = f"{np.count_nonzero(~known)} of {known.size} points lie outside the solution's grid: {fallback}"
        warnings.warn(message, OutsideGridWarning, stacklevel=3)
    return values
