"""`lambert_hpc.plot`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mpi4py import MPI

from lambert_hpc.api.common import AnyPath, as_path, world_or

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    out: AnyPath,
    only: str | Iterable[str] | None = None,
    *,
    to: AnyPath | None = None,
    comm: MPI.Intracomm | None = None,
) -> "dict[str, Figure]":
    """Draw the figures of the solution in the folder `out`, save them, and return them by name.

    They go in out/figures, or in the folder `to`. `only` chooses among transfer, moving_frame, marginals, velocity,
    burns, relative, flyby and convergence. A notebook displays the figures. They do not belong to pyplot, so they need
    no closing, and matplotlib's backend and settings stay as they are.
    """
    from lambert_hpc.analysis.plots.draw import draw_figures  # Only a call needs matplotlib.

    names, folder = [only] if isinstance(only, str) else only, None if to is None else as_path("to", to)
    return draw_figures(as_path("out", out), names, world_or(comm), folder).figures
