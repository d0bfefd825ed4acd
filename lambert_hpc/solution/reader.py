"""A solution opened for reading. It needs neither MPI nor PETSc, and reads its fields in bounded pieces."""

import json
import os
import warnings
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Mask, pieces, triple
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.frame import Pose, frame_from_record
from lambert_hpc.errors import InputError
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.wall import Wall
from lambert_hpc.results import layout
from lambert_hpc.results.derived import Derived
from lambert_hpc.results.hdf5 import DAMAGE, open_hdf5
from lambert_hpc.scenario.record import endpoint_from_record
from lambert_hpc.solution.compact_fields import CompactFields
from lambert_hpc.solution.draws import StoredDensity
from lambert_hpc.solution.policy import Policy
from lambert_hpc.solution.soft_wall import SoftWall
from lambert_hpc.solution.tiles import Window

_COAST_STEP = 0.3
"""The `step_share` of the transport map's arcs. It leaves an error a thousand times that of rounding."""

_COMPONENTS = {name: count for name, (count, _) in (layout.FIELDS | layout.COMPACT_FIELDS).items()}


class OutsideGridWarning(UserWarning):
    """Some points lie where the solution has no values, and got the fallback. `Solution.covers` says which."""


class Solution:
    """The policy and the density at inertial positions of shape (..., 3) in km, at any time of the flight.

    At points that it does not cover, the density is 0 and the policy is the frame's: the optimal one between
    Gaussians with the endpoints' moments, in gravity linearised about the arc. A fixed frame's is to stand still.
    """

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        self.summary: dict[str, Any] = json.loads(file["summary"][()])
        self.scenario: dict[str, Any] = json.loads(file["scenario"][()])
        self.history: dict[str, Array] = {name: column[()] for name, column in file.get("history", {}).items()}
        self.times_s: Array = file["frame/time_s"][()]
        self.frame = frame_from_record(dict(file["frame"].attrs))
        self.flight_time_s, self.epsilon_km2_s = self.frame.flight_time_s, self.frame.epsilon_km2_s
        grid = file["grid"].attrs
        self.box = Box(grid["lower"], grid["upper"], triple(grid["points"]))
        self.compact = bool(file.attrs.get(layout.FORM) == layout.COMPACT)
        self.derived = layout.FORM in file.attrs
        """Whether all fields are formulas of p and the density, as in a compact file or one made from it."""
        self._check_arrays()
        kind, radius_km = SoftWall if file.attrs["format_version"] == 1 else Wall, self.frame.obstacle.radius_km
        poses = self.frame.poses(self.times_s) if radius_km and self.summary["method"] == "pde" else []
        self.walls = [kind(radius_km, pose, self.box) for pose in poses]
        """The Earth at each snapshot, unless the solution ignores it."""
        self._compact_fields = CompactFields(file, self.box, self._formulas()) if self.compact else None
        self.policy = Policy(self.frame, self.box, self.times_s, self.walls, self.read)
        """The same fields in the frame's coordinates, with masks in place of warnings."""
        self._pose, self._sampler = lru_cache(256)(self.frame.pose), cache(self._make_sampler)

    def __enter__(self) -> "Solution":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def density(self, points_km: ArrayLike, time_s: float) -> Array:
        """The probability density rho in 1/km^3."""
        return _warned(*self.policy.density(*self._located(points_km, time_s)), "the density there is 0")

    def velocity(self, points_km: ArrayLike, time_s: float) -> Array:
        """The feedback v = grad psi in km/s."""
        return _warned(*self.policy.velocity(*self._located(points_km, time_s)), self._fallback)

    def potential(self, points_km: ArrayLike, time_s: float) -> Array:
        """The value function psi in km^2/s."""
        return _warned(*self.policy.potential(*self._located(points_km, time_s)), self._fallback)

    def covers(self, points_km: ArrayLike, time_s: float) -> Mask:
        """Where the policy is the computed one: on the grid, above the Earth, and where the factor is known."""
        return self.policy.potential(*self._located(points_km, time_s))[1]

    def transport_map(self, points_km: ArrayLike) -> Array:
        """With no noise: where a spacecraft arrives that leaves each point with the policy's velocity, and coasts."""
        if self.epsilon_km2_s:
            raise InputError("only a solution with epsilon_km2_s = 0 has a transport map: with noise, fly sample paths")
        points = _points(points_km)
        velocity = _warned(*self.policy.velocity(*self._located(points, 0.0)), self._fallback).reshape(-1, 3)
        starts, arrivals = points.reshape(-1, 3), np.empty_like(velocity)
        for part in pieces(len(starts)):
            launch = States.leaving(starts[part], velocity[part], len(starts[part]))
            arrivals[part] = coast(self.frame.gravity, launch, self.flight_time_s, _COAST_STEP)[0].position
        return arrivals.reshape(points.shape)

    def sample_start(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho0, with shape (count, 3)."""
        return self._sampler("start")(count, generator)

    def sample_target(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho1, with shape (count, 3)."""
        return self._sampler("target")(count, generator)

    def read(self, snapshot_index: int, field: str, planes: slice | Window = slice(None)) -> Array:
        """A field of the full form, indexed [z, y, x]: some planes of constant z, or a block given by three slices.

        With no noise, the first snapshot also has the field `transport_map`.
        """
        fields = [*layout.FIELDS, *([] if self.epsilon_km2_s or snapshot_index else [layout.TRANSPORT_MAP])]
        if field not in fields:
            raise InputError(f"there is no field {field!r}: choose from {', '.join(fields)}")
        if not -len(self.times_s) <= snapshot_index < len(self.times_s):
            raise InputError(f"there is no snapshot {snapshot_index}: the solution has {len(self.times_s)}")
        if not self._file:
            raise InputError(f"{self.path} has been closed")
        snapshot = snapshot_index % len(self.times_s)
        try:
            if self._compact_fields:
                return self._compact_fields.read(snapshot, field, planes)
            name = field if field == layout.TRANSPORT_MAP else layout.dataset(snapshot, field)
            return np.asarray(self._file[name][planes], float)
        except (OSError, KeyError) as error:
            raise _damaged(self.path, error) from None

    def _check_arrays(self) -> None:
        """Raise ValueError unless the arrays that the policy needs fit the grid."""
        fields = (layout.LOG_FACTOR, layout.ROOT_DENSITY) if self.compact else (layout.BACKWARD, layout.DENSITY)
        for snapshot in range(len(self.times_s)):
            for field in fields:
                array, count = self._file[name := layout.dataset(snapshot, field)], _COMPONENTS[field]
                if array.shape != self.box.shape + ((count,) if count > 1 else ()):
                    raise ValueError(f"{name} does not have the grid's shape")
                if self.compact and array.dtype.name != layout.element(name):
                    raise ValueError(f"{name} does not have the type {layout.element(name)}")

    def _formulas(self) -> list[Derived]:
        felt = {snapshot: wall for snapshot, wall in enumerate(self.walls) if wall.felt}
        return [Derived(self.frame, pose, felt.get(n)) for n, pose in enumerate(self.frame.poses(self.times_s))]

    @property
    def _fallback(self) -> str:
        return "they get the frame's Gaussian policy" if self.frame.moving else "the velocity there is 0"

    def _located(self, points_km: ArrayLike, time_s: float) -> tuple[Pose, Array]:
        if not self._file:
            raise InputError(f"{self.path} has been closed")
        time_s = validate.positive("time_s", time_s, or_zero=True)
        if time_s > self.flight_time_s * (1 + 1e-12):
            raise InputError(f"time_s must lie between 0 and the flight time, {self.flight_time_s:g}, not {time_s:g}")
        pose = self._pose(min(time_s, self.flight_time_s))
        return pose, pose.coordinates(_points(points_km))

    def _make_sampler(self, end: str) -> Callable[[int, np.random.Generator], Array]:
        if (endpoint := endpoint_from_record(self.scenario[end])) is not None:
            return endpoint.sample
        snapshot = 0 if end == "start" else -1
        stored = StoredDensity(self.box, lambda k: self.read(snapshot, layout.DENSITY, slice(k, k + 1))[0])
        pose, covariance = self._pose(self.times_s[snapshot]), np.array(self.summary[f"{end}_covariance_km2"])
        mean, axes = pose.coordinates(np.array(self.summary[f"{end}_mean_km"])), pose.inverse_axes
        # Cells widen a density by a little, which this takes back.
        shrink = np.linalg.cholesky(axes @ covariance @ axes.T) @ np.linalg.inv(np.linalg.cholesky(stored.covariance))
        return lambda count, generator: pose.position(mean + (stored.sample(count, generator) - stored.mean) @ shrink.T)


def open_solution(folder_or_file: str | os.PathLike[str]) -> Solution:
    """Open the folder that `solve` wrote, or its solution.h5. Close it after use, or use it in a `with` block."""
    path = Path(folder_or_file)
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where this says no)
        path /= layout.SOLUTION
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
        raise _damaged(path, error) from None
    try:
        _check_format(path, file)
        return Solution(path, file)
    except DAMAGE as error:
        file.close()
        raise (error if isinstance(error, InputError) else _damaged(path, error)) from None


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


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged: copy it again, or solve again ({error})")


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


def _warned(values: Array, known: Mask, fallback: str) -> Array:
    if not known.all():
        message = f"{np.count_nonzero(~known)} of {known.size} points lie outside the solution's grid: {fallback}"
        warnings.warn(message, OutsideGridWarning, stacklevel=3)
    return values
