"""The names in an output folder and in solution.h5. docs/output.md describes them."""

from collections.abc import Sequence

FORMAT_VERSION = 1
SOLUTION_FORMAT_VERSION = 2
"""That of solution.h5. Version 1 has a soft wall for the Earth, no bent frame and no compact form."""
SOLUTION_FORMAT = "lambert-hpc solution"
EXCERPT_FORMAT = "lambert-hpc snapshots"
"""That of a file with only some of a solution's snapshots, from which no policy may be taken."""

FORM, COMPACT, EXPANDED = "form", "compact", "expanded"
"""The attribute that marks a compact file, or a full one that was made from a compact one."""

SUMMARY, SOLUTION, XDMF, CHECKPOINT = "summary.json", "solution.h5", "solution.xdmf", "checkpoint.h5"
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
"""The same for the compact form."""

_ELEMENTS = {LOG_FACTOR: "uint8", ROOT_DENSITY: "float32"}

TRANSPORT_MAP = "transport_map"
"""With no noise: where each node of the first snapshot arrives, in km."""


def dataset(snapshot: int, field: str) -> str:
    return f"snapshots/{snapshot:04d}/{field}"


def arrays(snapshots: Sequence[int], epsilon_km2_s: float, compact: bool = False) -> dict[str, int]:
    """Every field of a solution at these snapshots, with its number of components."""
    stored = COMPACT_FIELDS if compact else FIELDS
    fields = {dataset(n, name): components for n in snapshots for name, (components, _) in stored.items()}
    return fields if epsilon_km2_s or compact or 0 not in snapshots else fields | {TRANSPORT_MAP: 3}


def element(name: str) -> str:
    """The type of the values in an array with this path."""
    return _ELEMENTS.get(name.rpartition("/")[2], "float64")
