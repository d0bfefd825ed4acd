"""One stored bridge: a whole solution, or one leg of a route. Its times are counted from its own beginning."""

import json
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lambert_hpc.arrays import Array, positive_log, triple
from lambert_hpc.dynamics.frame import frame_from_record
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.errors import InputError
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.wall import Wall
from lambert_hpc.policy.end import MOST_NODES
from lambert_hpc.policy.exact import ExactPolicy, Terminal
from lambert_hpc.policy.interpolated import InterpolatedPolicy
from lambert_hpc.policy.policy import Policy, terminal_of_snapshot
from lambert_hpc.policy.record import GROUP, read_terminal
from lambert_hpc.policy.tiles import Window
from lambert_hpc.solution.compact_fields import CompactFields
from lambert_hpc.solution.draws import StoredDensity
from lambert_hpc.solution.migration import traits_of
from lambert_hpc.solution.soft_wall import SoftWall
from lambert_hpc.storage import layout
from lambert_hpc.storage.derived import Derived
from lambert_hpc.storage.forces import read_potential
from lambert_hpc.storage.hdf5 import DAMAGE

Sampler = Callable[[int, np.random.Generator], Array]

_COMPONENTS = {name: count for name, (count, _) in (layout.FIELDS | layout.COMPACT_FIELDS).items()}

_OPEN_DATASETS = 5 * len(layout.FIELDS)
"""The fields of five snapshots stay open, for differences in time. Opening one takes longer than reading a plane."""


class Leg:
    """A bridge in the solution at `path`. `file` is its HDF5 group, and `prefix` is that group's name."""

    def __init__(self, path: Path, prefix: str, file: h5py.Group) -> None:
        self.path, self.prefix, self.file = path, prefix, file
        self.summary: dict[str, Any] = json.loads(file["summary"][()])
        self.scenario: dict[str, Any] = json.loads(file["scenario"][()])
        self.begin_s: float = self.summary.get("begin_s", 0.0)
        self.gaussian_ends = self.scenario["start"]["kind"] == "gaussian", self.scenario["target"]["kind"] == "gaussian"
        self.history: dict[str, Array] = {name: column[()] for name, column in file.get("history", {}).items()}
        self.times_s: Array = file["frame/time_s"][()]
        self.frame = frame_from_record(dict(file["frame"].attrs), read_potential(file))
        self.flight_time_s, self.epsilon_km2_s = self.frame.flight_time_s, self.frame.epsilon_km2_s
        grid = file["grid"].attrs
        self.box = Box(grid["lower"], grid["upper"], triple(grid["points"]))
        self.compact = bool(file.attrs.get(layout.FORM) == layout.COMPACT)
        self.derived = layout.FORM in file.attrs
        """Whether all fields are formulas of p and the density, as in a compact file or one made from it."""
        self._dataset = lru_cache(_OPEN_DATASETS)(file.__getitem__)
        self._check_arrays()
        self.traits = traits_of(file)
        kind, radius_km = SoftWall if self.traits.wall == "soft" else Wall, self.frame.obstacle.radius_km
        poses = self.frame.poses(self.times_s) if radius_km and self.traits.wall != "none" else []
        self.walls = [kind(radius_km, pose, self.box) for pose in poses]
        """The wall at each snapshot, unless the solution ignores it."""
        self.fields = InterpolatedPolicy(self.frame, self.box, self.times_s, self.walls, self.read)
        """The snapshots at any point and time, in the frame's coordinates and with masks in place of warnings."""
        self.terminal: Terminal | None = None
        """The target's potential, which `read_terminal` gives. Whoever opens the solution sets it."""
        self.at_hand: Callable[[int, str, slice | Window], Array | None] | None = None
        """Gives those blocks of fields that need not be read from the file."""
        self._compact_fields = (
            CompactFields(file, self.box, self._formulas(), (lambda: self.policy) if GROUP in file else None)
            if self.compact
            else None
        )
        self.pose, self._sampler = lru_cache(256)(self.frame.pose), cache(self._make_sampler)

    def read_terminal(self) -> Terminal | None:
        try:
            return read_terminal(self.file) if GROUP in self.file else None
        except DAMAGE as error:
            raise damaged(self.path, error) from None

    def flown_fields(self) -> list[tuple[int, str]]:
        """The snapshots' fields that flights and their test read."""
        last, transform = len(self.times_s) - 1, self.terminal and self.traits.policy_source == "transform"
        ends = (n for n, end in ((0, "start"), (last, "target")) if not endpoint_from_record(self.scenario[end]))
        return [(n, layout.BACKWARD) for n in range(last + 1) if not transform] + [(n, layout.DENSITY) for n in ends]

    @cached_property
    def policy(self) -> Policy:
        """The feedback law. A file of version 2 or less stores no potential of the target, so the way of noisy flights
        into a box or an ellipsoid is taken from its last snapshot."""
        terminal, shape = self.terminal, endpoint_from_record(self.scenario["target"])
        if terminal and self.traits.policy_source == "transform":
            return Policy(self.frame, exact=ExactPolicy(self.frame, terminal, shape))
        if not terminal and self.epsilon_km2_s and shape and not shape.smooth and self.box.size <= MOST_NODES:
            density = self.read(-1, layout.DENSITY) * self.frame.pose(self.flight_time_s).volume_km3
            terminal = terminal_of_snapshot(self.frame, self.box, self.read(-1, layout.FORWARD), density)
        return Policy.joined(self.fields, terminal, shape) if terminal else Policy(self.frame, self.fields)

    def target_log_density(self, points_km: Array) -> Array:
        """The target's log density: by its formula if the solution stores one, and else from the last snapshot."""
        if target := endpoint_from_record(self.scenario["target"]):
            return target.log_density(points_km)
        pose = self.pose(self.flight_time_s)
        return positive_log(self.fields.density(pose, pose.coordinates(points_km))[0])

    def sample_start(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho0, with shape (count, 3)."""
        return self._sampler("start")(count, generator)

    def sample_target(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws from rho1, with shape (count, 3)."""
        return self._sampler("target")(count, generator)

    def read(self, snapshot_index: int, field: str, planes: slice | Window = slice(None)) -> Array:
        """As `Solution.read`, with this leg's own numbers."""
        fields = [*layout.FIELDS, *([] if self.epsilon_km2_s or snapshot_index else [layout.TRANSPORT_MAP])]
        if field not in fields:
            raise InputError(f"there is no field {field!r}: choose from {', '.join(fields)}")
        if not self.file:
            raise InputError(f"{self.path} has been closed")
        snapshot = snapshot_index % len(self.times_s)
        if self.at_hand and (values := self.at_hand(snapshot, field, planes)) is not None:
            return values
        try:
            if self._compact_fields:
                return self._compact_fields.read(snapshot, field, planes)
            name = field if field == layout.TRANSPORT_MAP else layout.dataset(snapshot, field)
            return np.asarray(self._dataset(name)[planes], float)
        except (OSError, KeyError) as error:
            raise damaged(self.path, error) from None

    def _check_arrays(self) -> None:
        """Raise ValueError unless the arrays that the policy needs fit the grid."""
        fields = (layout.LOG_FACTOR, layout.ROOT_DENSITY) if self.compact else (layout.BACKWARD, layout.DENSITY)
        for snapshot in range(len(self.times_s)):
            for field in fields:
                array, count = self.file[name := layout.dataset(snapshot, field)], _COMPONENTS[field]
                if array.shape != self.box.shape + ((count,) if count > 1 else ()):
                    raise ValueError(f"{name} does not have the grid's shape")
                if self.compact and array.dtype.name != layout.element(name):
                    raise ValueError(f"{name} does not have the type {layout.element(name)}")

    def _formulas(self) -> list[Derived]:
        felt = {snapshot: wall for snapshot, wall in enumerate(self.walls) if wall.felt}
        return [Derived(self.frame, pose, felt.get(n)) for n, pose in enumerate(self.frame.poses(self.times_s))]

    def _make_sampler(self, end: str) -> Sampler:
        if (endpoint := endpoint_from_record(self.scenario[end])) is not None:
            return partial(self.frame.obstacle.outside, endpoint.sample)
        snapshot = 0 if end == "start" else -1
        stored = StoredDensity(self.box, lambda k: self.read(snapshot, layout.DENSITY, slice(k, k + 1))[0])
        pose, covariance = self.pose(self.times_s[snapshot]), np.array(self.summary[f"{end}_covariance_km2"])
        mean, axes = pose.coordinates(np.array(self.summary[f"{end}_mean_km"])), pose.inverse_axes
        # Cells widen a density by a little, so the draws are scaled to the endpoint's exact covariance.
        shrink = np.linalg.cholesky(axes @ covariance @ axes.T) @ np.linalg.inv(np.linalg.cholesky(stored.covariance))
        return lambda count, generator: pose.position(mean + (stored.sample(count, generator) - stored.mean) @ shrink.T)


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged: copy it again, or solve again ({error})")
