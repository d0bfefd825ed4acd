"""The names in an output folder and in solution.h5. docs/output.md describes them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import h5py

FORMAT_VERSION = 1
"""The version of summary.json, solution.xdmf and the files of flights."""
SOLUTION_FORMAT_VERSION = 3
"""The version of solution.h5. Version 2 has no group `policy` and no traits. Version 1 also has a soft wall for the
Earth, and no bent frame, compact form or legs."""
SOLUTION_FORMAT = "lambert-hpc solution"
EXCERPT_FORMAT = "lambert-hpc snapshots"
"""The format of a file with only some of a solution's snapshots, from which no policy may be taken."""

FORM, COMPACT, EXPANDED = "form", "compact", "expanded"
"""The attribute that marks a compact file, or a full one that was made from a compact one."""

SUMMARY, SOLUTION, XDMF, CHECKPOINT = "summary.json", "solution.h5", "solution.xdmf", "checkpoint.h5"
LEGS_FOLDER = "checkpoint.legs"
"""The part of a checkpoint in which a route's legs wait until all are finished."""
REFINEMENT, VERIFICATION = "refinement.json", "verification.json"
FAILED_SUMMARY = "failed_summary.json"
"""The summary of a run that failed to replace the results beside it."""

POSE = "time_s", "centre_km", "velocity_km_s", "axes_km", "gain_per_s", "potential_km2_s"
"""The datasets under frame/, with a row for each snapshot."""

POSITION, DENSITY, VELOCITY = "position", "density", "velocity"
BACKWARD, FORWARD = "backward_log_factor", "forward_log_factor"

FIELDS = {
    POSITION: (3, "km"),
    DENSITY: (1, "km^-3"),
    VELOCITY: (3, "km/s"),
    BACKWARD: (1, "km^2/s"),
    FORWARD: (1, "km^2/s"),
}
"""Each snapshot's datasets, with their components and units."""

LOG_FACTOR, ROOT_DENSITY = "log_factor", "root_density"
COMPACT_FIELDS = {LOG_FACTOR: (7, "km^2/s"), ROOT_DENSITY: (1, "km^-1.5")}
"""Each snapshot's datasets in the compact form."""

_ELEMENTS = {LOG_FACTOR: "uint8", ROOT_DENSITY: "float32"}

TRANSPORT_MAP = "transport_map"
"""With no noise: where each node of the first snapshot arrives, in km."""


class Traits(NamedTuple):
    """What a reader must know of how a bridge was solved. Each is an attribute of the bridge's group."""

    wall: Literal["none", "sharp", "soft"]
    """Whether the factors vanish on the body's surface. Only format version 1 has a soft wall."""
    policy_source: Literal["snapshots", "transform"]
    """The policy is interpolated between the snapshots, or is the transform of the target's potential throughout."""
    density_source: Literal["grid", "particles"]
    """The density is a value at each node, or is made of particles and so holds only as a mean over a few cells."""


def leg(number: int) -> str:
    """The group of one of a route's legs, as a prefix. That group holds all that the file of a single bridge does."""
    return f"legs/{number:04d}/"


def legs_in(file: h5py.File) -> dict[str, h5py.Group]:
    """The group of each bridge, by its prefix."""
    return {leg(number): file[leg(number)] for number in range(len(file["legs"]))} if "legs" in file else {"": file}


def series(counts: Sequence[int]) -> list[tuple[int, int]]:
    """The leg and its own number for each snapshot of a flight. A waypoint's is that of the leg that it begins."""
    return [(leg, n) for leg, count in enumerate(counts) for n in range(count - (leg < len(counts) - 1))]


def dataset(snapshot: int, field: str) -> str:
    return f"snapshots/{snapshot:04d}/{field}"


def arrays(snapshots: Sequence[int], epsilon_km2_s: float, compact: bool = False) -> dict[str, int]:
    """Every field of a solution at these snapshots, with its number of components."""
    stored = COMPACT_FIELDS if compact else FIELDS
    fields = {dataset(n, name): components for n in snapshots for name, (components, _) in stored.items()}
    return fields if epsilon_km2_s or compact or 0 not in snapshots else fields | {TRANSPORT_MAP: 3}


def arrays_of(group: h5py.Group) -> list[str]:
    """The names of the fields that a stored bridge should have."""
    snapshots, compact = range(len(group["frame/time_s"])), group.attrs.get(FORM) == COMPACT
    return list(arrays(snapshots, group["frame"].attrs["epsilon_km2_s"], compact))


def element(name: str) -> str:
    """The type of the values in an array with this path."""
    return _ELEMENTS.get(name.rpartition("/")[2], "float64")
