"""The writer of solution.h5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.grids.grid import Grid
from lambert_hpc.policy.end import MOST_NODES
from lambert_hpc.policy.policy import Policy
from lambert_hpc.policy.record import write_terminal
from lambert_hpc.policy.support import OUTLINE_NODES
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.array_file import stored_bytes
from lambert_hpc.storage.compact import pack_density, pack_factors
from lambert_hpc.storage.derived import Axes, Derived
from lambert_hpc.storage.field_file import FieldFile, field_file
from lambert_hpc.storage.files import to_json
from lambert_hpc.storage.forces import write_forces
from lambert_hpc.storage.hdf5 import add_attribute


def solution_bytes(scenario: Scenario, points: int, snapshots: int, potential_points: int = 0) -> int:
    """An upper bound on the size of the file."""
    fields = layout.arrays(range(snapshots), scenario.epsilon_km2_s, scenario.output.compact)
    sizes = [points * count * np.dtype(layout.element(name)).itemsize for name, count in fields.items()]
    outline = OUTLINE_NODES * 2 * (endpoint_from_record(scenario.target.describe()) is None)
    return stored_bytes([*sizes, 16 * min(potential_points, MOST_NODES) + outline] if potential_points else sizes)


class SolutionWriter:
    """Takes snapshots one by one, so that memory does not grow with their number."""

    def __init__(self, file: FieldFile, grid: Grid, frame: Frame, times_s: Array, compact: bool) -> None:
        self._file, self._grid, self._frame, self._times_s, self._compact = file, grid, frame, times_s, compact

    def add(self, index: int, snapshot: Snapshot) -> None:
        """Write the fields of one snapshot. Collective."""
        derived, slabs = Derived(self._frame, snapshot.pose, snapshot.wall), self._grid.slabs()
        backward, forward, volume = snapshot.backward, snapshot.forward, snapshot.pose.volume_km3
        fields: dict[str, Iterator[np.ndarray]]
        if self._compact:
            rests = (backward[slab] - derived.spine_part(self._axes(slab)) for slab in slabs)
            fields = {
                layout.LOG_FACTOR: map(pack_factors, rests, (forward[slab] for slab in slabs)),
                layout.ROOT_DENSITY: (pack_density(snapshot.density[slab] / volume, backward[slab]) for slab in slabs),
            }
        else:
            self._file.write_computed(layout.dataset(index, layout.POSITION), derived.position)
            fields = {
                layout.DENSITY: (snapshot.density[slab] / volume for slab in slabs),
                layout.VELOCITY: self._velocities(derived, backward),
                layout.BACKWARD: (backward[slab] for slab in slabs),
                layout.FORWARD: (forward[slab] for slab in slabs),
            }
        for field, values in fields.items():
            self._file.write_slabs(layout.dataset(index, field), values)
        if index == 0:
            self._launched, self._from_particles = np.isfinite(backward), snapshot.from_particles

    def _axes(self, slab: slice) -> Axes:
        x, y, z = self._grid.axes
        return x, y, z[slab]

    def _velocities(self, derived: Derived, backward: Array) -> Iterator[Array]:
        rest = backward.copy() if derived.steep else backward
        for slab in self._grid.slabs() if derived.steep else []:
            rest[slab] -= derived.steep_part(self._axes(slab))
        for slab, gradient in self._grid.gradients(rest):
            yield derived.velocity(self._axes(slab), gradient)

    def finish(self, documents: dict[str, Any], history: dict[str, list[float]], policy: Policy) -> None:
        """Add the map, the policy, the frame, the grid, the history and the JSON documents, and publish. Collective."""
        if not (self._frame.epsilon_km2_s or self._compact):
            derived, slabs = Derived(self._frame, self._frame.pose(0.0), None), self._grid.slabs()
            self._file.write_slabs(
                layout.TRANSPORT_MAP,
                (
                    derived.arrivals(
                        self._axes(slab), self._launched[slab], lambda xi: policy.velocity(derived.pose, xi)[0]
                    )
                    for slab in slabs
                ),
            )

        def annotate(file: h5py.File) -> None:
            box, poses = self._grid.box, self._frame.poses(self._times_s)
            file.attrs.update(format=layout.SOLUTION_FORMAT, format_version=layout.SOLUTION_FORMAT_VERSION)
            traits = layout.Traits(
                wall="sharp" if policy.interpolated and policy.interpolated.walls else "none",
                policy_source="snapshots" if policy.interpolated else "transform",
                density_source="particles" if self._from_particles else "grid",
            )
            file.attrs.update(traits._asdict())
            file.create_group("grid").attrs.update(lower=box.lower, upper=box.upper, points=box.points)
            file.create_group("frame").attrs.update(self._frame.record())
            write_forces(file, self._frame.potential, documents.get("scenario", {}).get("forces", {}))
            small = {f"frame/{name}": [getattr(pose, name) for pose in poses] for name in layout.POSE}
            small |= {f"history/{name}": column for name, column in history.items()}
            for name, values in small.items():
                file.create_dataset(name, data=np.array(values), track_times=False)
            for name, document in documents.items():
                file.create_dataset(name, data=to_json(document), track_times=False)
            if policy.exact:
                write_terminal(file, policy.exact.terminal)
            if self._compact:
                file.attrs[layout.FORM] = layout.COMPACT
            label_fields(
                file, dict(enumerate(self._times_s)), layout.COMPACT_FIELDS if self._compact else layout.FIELDS
            )

        self._file.finish(annotate)


def label_fields(file: h5py.Group, times_s: dict[int, float], fields: dict[str, tuple[int, str]]) -> None:
    """Give the snapshots with these numbers their times, and their fields their units."""
    if layout.TRANSPORT_MAP in file:
        add_attribute(file, layout.TRANSPORT_MAP, "units", "km")
    for index, time_s in times_s.items():
        add_attribute(file, layout.dataset(index, ""), "time_s", np.float64(time_s))
        for field, (_, units) in fields.items():
            add_attribute(file, layout.dataset(index, field), "units", units)


@contextmanager
def solution_writer(
    path: Path, grid: Grid, frame: Frame, times_s: Array, compact: bool = False
) -> Iterator[SolutionWriter]:
    """A writer whose file is removed unless it is finished. Collective."""
    fields = layout.arrays(range(len(times_s)), frame.epsilon_km2_s, compact)
    with field_file(path, grid, fields, elements={name: layout.element(name) for name in fields}) as file:
        yield SolutionWriter(file, grid, frame, times_s, compact)
