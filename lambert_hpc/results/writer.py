"""The writer of solution.h5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.grid import Grid
from lambert_hpc.results import layout
from lambert_hpc.results.field_file import FieldFile, field_file, file_bytes
from lambert_hpc.results.files import to_json
from lambert_hpc.results.hdf5 import add_attribute
from lambert_hpc.scenario.model import Scenario


def solution_bytes(scenario: Scenario, points: int, snapshots: int) -> int:
    """An upper bound on the size of the file."""
    return file_bytes(points, layout.arrays(snapshots, scenario.epsilon_km2_s).values())


class SolutionWriter:
    """Takes snapshots one by one, so that memory does not grow with their number."""

    def __init__(self, file: FieldFile, grid: Grid, frame: Frame, times_s: Array) -> None:
        self._file, self._grid, self._frame, self._times_s = file, grid, frame, times_s

    def add(self, index: int, snapshot: Snapshot) -> None:
        """Write the fields of one snapshot. Collective."""
        grid, pose = self._grid, snapshot.pose
        volume = pose.volume_km3
        slabs = {
            layout.POSITION: (pose.position(grid.coordinates(slab)) for slab in grid.slabs()),
            layout.DENSITY: (snapshot.density[slab] / volume for slab in grid.slabs()),
            layout.VELOCITY: (velocity for _, velocity in self._velocities(snapshot)),
            layout.BACKWARD: (snapshot.backward[slab] for slab in grid.slabs()),
            layout.FORWARD: (snapshot.forward[slab] for slab in grid.slabs()),
        }
        for field, values in slabs.items():
            self._file.write_slabs(layout.dataset(index, field), values)
        if index == 0 and not self._frame.epsilon_km2_s:
            self._file.write_slabs(layout.TRANSPORT_MAP, self._arrivals(snapshot))

    def _velocities(self, snapshot: Snapshot) -> Iterator[tuple[slice, Array]]:
        """Each slab with its velocities. The spine's and the wall's parts of p are too steep to be differenced."""
        grid, pose, wall, noise = self._grid, snapshot.pose, snapshot.wall, 2 * self._frame.epsilon_km2_s
        rest = snapshot.backward.copy() if wall or pose.bend else snapshot.backward
        for slab in grid.slabs() if wall or pose.bend else []:
            xi = grid.coordinates(slab)
            rest[slab] -= noise * wall.log_factor(xi) if wall else pose.spine_correction(xi)
        for slab, gradient in grid.gradients(rest):
            xi = grid.coordinates(slab)
            velocity = pose.velocity(xi, gradient + pose.spine_gradient(xi) if pose.bend else gradient)
            yield slab, velocity + noise * wall.push_per_km(xi) if wall else velocity

    def _arrivals(self, snapshot: Snapshot) -> Iterator[Array]:
        frame, pose = self._frame, snapshot.pose
        centre_km = frame.pose(frame.flight_time_s).centre_km
        for slab, velocity in self._velocities(snapshot):
            known, arrivals = np.isfinite(snapshot.backward[slab]), np.full_like(velocity, np.nan)
            launch = pose.offset(self._grid.coordinates(slab)[known]), velocity[known] - pose.velocity_km_s
            arrivals[known] = centre_km + coast_swarm(frame.gravity, pose.state, frame.flight_time_s, *launch)[0]
            yield arrivals.reshape(-1, 3)

    def finish(self, documents: dict[str, Any], history: dict[str, list[float]]) -> None:
        """Add the frame, the grid, the history and the JSON documents, and publish the file. Collective."""

        def annotate(file: h5py.File) -> None:
            box, poses = self._grid.box, self._frame.poses(self._times_s)
            file.attrs.update(format=layout.SOLUTION_FORMAT, format_version=layout.SOLUTION_FORMAT_VERSION)
            file.create_group("grid").attrs.update(lower=box.lower, upper=box.upper, points=box.points)
            file.create_group("frame").attrs.update(self._frame.record())
            small = {f"frame/{name}": [getattr(pose, name) for pose in poses] for name in layout.POSE}
            small |= {f"history/{name}": column for name, column in history.items()}
            for name, values in small.items():
                file.create_dataset(name, data=np.array(values), track_times=False)
            for name, document in documents.items():
                file.create_dataset(name, data=to_json(document), track_times=False)
            if layout.TRANSPORT_MAP in file:
                add_attribute(file, layout.TRANSPORT_MAP, "units", "km")
            for index, time_s in enumerate(self._times_s):
                add_attribute(file, layout.dataset(index, ""), "time_s", np.float64(time_s))
                for field, (_, units) in layout.FIELDS.items():
                    add_attribute(file, layout.dataset(index, field), "units", units)

        self._file.finish(annotate)


@contextmanager
def solution_writer(path: Path, grid: Grid, frame: Frame, times_s: Array) -> Iterator[SolutionWriter]:
    """A writer whose file is removed unless it is finished. Collective."""
    with field_file(path, grid, layout.arrays(len(times_s), frame.epsilon_km2_s)) as file:
        yield SolutionWriter(file, grid, frame, times_s)
