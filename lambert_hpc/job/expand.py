"""A stored solution, written again in the full form in another folder, for ParaView."""

from collections.abc import Sequence
from pathlib import Path

import h5py
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.results import layout
from lambert_hpc.results.array_file import ArrayFile
from lambert_hpc.results.checksums import failing_arrays
from lambert_hpc.results.field_file import field_shapes
from lambert_hpc.results.files import publish
from lambert_hpc.results.folder import Folder
from lambert_hpc.results.hdf5 import open_hdf5
from lambert_hpc.results.writer import label_fields
from lambert_hpc.solution.reader import Solution

_SLAB_POINTS = 1 << 18
"""A rank works on whole planes with about so many nodes together, which bounds its memory."""


def expand(
    solution: Solution, out: Path, comm: MPI.Intracomm, snapshots: Sequence[int] | None = None, overwrite: bool = False
) -> list[int]:
    """Write all snapshots, or those with the given numbers, and return their numbers. Collective."""
    chosen, epsilon = _chosen(solution, snapshots), solution.epsilon_km2_s
    if on_root(comm, lambda: _is_source(solution, out)):
        raise InputError(f"{out} holds the solution itself: choose another folder")
    with Folder(out, comm) as folder:
        if not overwrite and (names := folder.replaceable_files()):
            raise InputError(f"{out} already holds {names[0]}: choose another folder, or replace it with --overwrite")
        if failing := failing_arrays(solution.path, list(layout.arrays(chosen, epsilon, solution.compact)), comm):
            raise InputError(f"{solution.path} is damaged, as {failing[0]} fails its checksum: copy it again")
        shapes = field_shapes(solution.box, layout.arrays(chosen, epsilon))
        with ArrayFile(folder.new_solution, comm, shapes, "choose fewer --snapshots") as file:
            for snapshot in chosen:
                fields = {layout.dataset(snapshot, field): field for field in layout.FIELDS}
                if snapshot == 0 and layout.TRANSPORT_MAP in shapes:
                    fields[layout.TRANSPORT_MAP] = layout.TRANSPORT_MAP
                with collective_errors(comm):
                    _write_share(file, solution, snapshot, fields, comm)
                file.confirm()
            file.seal(lambda hdf5: _annotate(hdf5, solution, chosen))
            on_root(comm, lambda: publish(file.path))
        folder.install(solution.summary, overwrite)
    return chosen


def _chosen(solution: Solution, snapshots: Sequence[int] | None) -> list[int]:
    count = len(solution.times_s)
    for number in snapshots or ():
        if not -count <= number < count:
            raise InputError(f"there is no snapshot {number}: the solution has {count}, numbered from 0")
    return sorted({number % count for number in snapshots or range(count)})


def _is_source(solution: Solution, out: Path) -> bool:
    try:
        return solution.path.parent.samefile(out) or solution.path.samefile(out / layout.SOLUTION)
    except OSError:
        return False


def _write_share(
    file: ArrayFile, solution: Solution, snapshot: int, fields: dict[str, str], comm: MPI.Intracomm
) -> None:
    """Write this rank's planes of one snapshot. `fields` gives the field for each dataset."""
    planes, rows, columns = solution.box.shape
    begin, end = (planes * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    step = max(_SLAB_POINTS // (rows * columns), 1)
    for name, field in fields.items():
        for first in range(begin, end, step):
            values = solution.read(snapshot, field, slice(first, min(first + step, end)))
            file.write(name, first * values[0].size, values)


def _annotate(file: h5py.File, solution: Solution, chosen: list[int]) -> None:
    with open_hdf5(solution.path) as source:
        file.attrs.update(source.attrs)
        for name in sorted(source.keys() - file.keys() - {layout.TRANSPORT_MAP}):
            source.copy(name, file)
    if solution.compact:
        file.attrs[layout.FORM] = layout.EXPANDED
    if len(chosen) < len(solution.times_s):
        file.attrs["format"] = layout.EXCERPT_FORMAT
    label_fields(file, {snapshot: solution.times_s[snapshot] for snapshot in chosen}, layout.FIELDS)
