"""A stored solution, written again in the full form in another folder, for ParaView."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import h5py
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.solution.leg import Leg
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage import layout
from lambert_hpc.storage.array_file import ArrayFile, plane_runs
from lambert_hpc.storage.checksums import failing_arrays
from lambert_hpc.storage.field_file import field_shapes
from lambert_hpc.storage.folder import Folder
from lambert_hpc.storage.hdf5 import copy_missing
from lambert_hpc.storage.writer import label_fields


def expand(
    solution: Solution, out: Path, comm: MPI.Intracomm, snapshots: Sequence[int] | None = None, overwrite: bool = False
) -> list[int]:
    """Write all snapshots, or those with the given numbers, and return their numbers. Collective."""
    chosen = _chosen(solution, snapshots)
    if len(chosen) == len(solution.times_s):
        wanted = {leg: list(range(len(leg.times_s))) for leg in solution.legs}
    else:
        places = [solution.snapshot(number) for number in chosen]
        wanted = {leg: [own for other, own in places if other is leg] for leg in solution.legs}
    if on_root(comm, lambda: _is_source(solution, out)):
        raise InputError(f"{out} holds the solution itself: choose another folder")
    with Folder(out, comm) as folder:
        if not overwrite and (names := folder.replaceable_files()):
            raise InputError(f"{out} already holds {names[0]}: choose another folder, or replace it with --overwrite")
        stored = [
            leg.prefix + name
            for leg, own in wanted.items()
            for name in layout.arrays(own, leg.epsilon_km2_s, leg.compact)
        ]
        if failing := failing_arrays(solution.file, stored, comm):
            raise InputError(f"{solution.path} is damaged, as {failing[0]} fails its checksum: copy it again")
        shapes = {
            leg.prefix + name: shape
            for leg, own in wanted.items()
            for name, shape in field_shapes(leg.box, layout.arrays(own, leg.epsilon_km2_s)).items()
        }
        with ArrayFile(folder.new_solution, comm, shapes, "choose fewer --snapshots") as file:
            for leg, own in wanted.items():
                for snapshot in own:
                    with collective_errors(comm):
                        _write_share(file, leg, snapshot, comm)
                    file.confirm()
            file.seal(lambda hdf5: _annotate(hdf5, solution, wanted, whole=len(chosen) == len(solution.times_s)))
            file.publish()
        folder.install(solution.summary, overwrite)
    return chosen


def _chosen(solution: Solution, snapshots: Sequence[int] | None) -> list[int]:
    count = len(solution.times_s)
    for number in snapshots or ():
        if not (isinstance(number, Integral) and -count <= number < count):
            raise InputError(f"there is no snapshot {number}: the solution has {count}, numbered from 0")
    return sorted({number % count for number in snapshots or range(count)})


def _is_source(solution: Solution, out: Path) -> bool:
    try:
        return solution.path.parent.samefile(out) or solution.path.samefile(out / layout.SOLUTION)
    except OSError:
        return False


def _write_share(file: ArrayFile, leg: Leg, snapshot: int, comm: MPI.Intracomm) -> None:
    """Write this rank's planes of one snapshot."""
    for name in layout.arrays([snapshot], leg.epsilon_km2_s):
        for planes in plane_runs(leg.box.shape, comm):
            values = leg.read(snapshot, name.rpartition("/")[2], planes)
            file.write(leg.prefix + name, planes.start * values[0].size, values)


def _annotate(file: h5py.File, solution: Solution, wanted: dict[Leg, list[int]], whole: bool) -> None:
    for leg, own in wanted.items():
        group = file.require_group(leg.prefix or "/")
        label_fields(group, {snapshot: leg.times_s[snapshot] for snapshot in own}, layout.FIELDS)
        if leg.compact:
            group.attrs[layout.FORM] = layout.EXPANDED
    if not whole:
        file.attrs["format"] = layout.EXCERPT_FORMAT
    copy_missing(solution.file, file, lambda path: not {"snapshots", layout.TRANSPORT_MAP} & {*path.split("/")})
