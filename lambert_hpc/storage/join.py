"""The solutions of a route's legs, joined into one file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.storage import checksums, layout
from lambert_hpc.storage.array_file import ArrayFile, plane_runs
from lambert_hpc.storage.files import to_json
from lambert_hpc.storage.hdf5 import DAMAGE, copy_missing, open_hdf5
from lambert_hpc.storage.sharing import solution_alike


def join_legs(sources: Sequence[Path], path: Path, documents: dict[str, Any], comm: MPI.Intracomm) -> None:
    """Write one file with a group for each leg's solution, beside the whole flight's JSON documents. Collective.

    Raises InputError if a leg's fields fail their checksums.
    """
    arrays = on_root(comm, lambda: [_arrays_in(source) for source in sources])
    joined = {layout.leg(n) + name: kind for n, own in enumerate(arrays) for name, kind in own.items()}
    shapes, elements = ({name: kind[part] for name, kind in joined.items()} for part in (0, 1))

    def annotate(hdf5: h5py.File) -> None:
        hdf5.attrs.update(format=layout.SOLUTION_FORMAT, format_version=layout.SOLUTION_FORMAT_VERSION)
        for name, document in documents.items():
            hdf5.create_dataset(name, data=to_json(document), track_times=False)
        for number, source in enumerate(sources):
            group = hdf5[layout.leg(number)]
            group.create_dataset("summary", data=to_json(documents["summary"]["legs"][number]), track_times=False)
            with open_hdf5(source) as leg:
                if any(group[name].attrs[checksums.ATTRIBUTE] != kind[2] for name, kind in arrays[number].items()):
                    raise _damaged(source)
                copy_missing(leg, group)

    with ArrayFile(path, comm, shapes, elements=elements) as file:
        for number, source in enumerate(sources):
            with solution_alike(source, comm, _damaged(source)) as leg, collective_errors(comm):
                try:
                    _copy_share(leg, list(arrays[number]), layout.leg(number), file, comm)
                except DAMAGE:
                    raise _damaged(source) from None
            file.confirm()
        file.seal(annotate)
        file.publish()


def _arrays_in(source: Path) -> dict[str, tuple[Any, ...]]:
    """Return the shape, the element type and the checksum of each field of a leg."""
    try:
        with open_hdf5(source) as leg:
            arrays = {name: leg[name] for name in layout.arrays_of(leg)}
            return {name: (a.shape, a.dtype.name, int(a.attrs[checksums.ATTRIBUTE])) for name, a in arrays.items()}
    except DAMAGE:
        raise _damaged(source) from None


def _copy_share(leg: h5py.File, names: list[str], prefix: str, file: ArrayFile, comm: MPI.Intracomm) -> None:
    for name in names:
        array = leg[name]
        for planes in plane_runs(array.shape, comm):
            file.write(prefix + name, planes.start * (array.size // len(array)), array[planes])


def _damaged(source: Path) -> InputError:
    return InputError(f"the finished leg {source} is missing or damaged: solve again with --overwrite and no --resume")
