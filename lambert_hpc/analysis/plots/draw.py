"""A solution's figures, drawn into its folder."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from mpi4py import MPI

from lambert_hpc.analysis.access import holding_for, shared_solution
from lambert_hpc.analysis.plots.burns import draw_burns
from lambert_hpc.analysis.plots.convergence import draw_convergence
from lambert_hpc.analysis.plots.flyby import draw_flyby
from lambert_hpc.analysis.plots.marginals import draw_marginals
from lambert_hpc.analysis.plots.moving_frame import draw_moving_frame
from lambert_hpc.analysis.plots.relative import draw_relative
from lambert_hpc.analysis.plots.scene import Scene, read_scene
from lambert_hpc.analysis.plots.style import save
from lambert_hpc.analysis.plots.transfer import draw_transfer
from lambert_hpc.analysis.plots.velocity import draw_velocity
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.validate import choice

FIGURES: dict[str, Callable[[Scene], Figure]] = {
    "transfer": draw_transfer,
    "moving_frame": draw_moving_frame,
    "marginals": draw_marginals,
    "velocity": draw_velocity,
    "burns": draw_burns,
    "relative": draw_relative,
    "flyby": draw_flyby,
    "convergence": lambda scene: draw_convergence(scene.history),
}


class Drawn(NamedTuple):
    figures: dict[str, Figure]
    folder: Path
    paths: str
    """For the user: where the sample paths came from."""


def draw_figures(
    folder_or_file: Path, only: Iterable[str] | None, comm: MPI.Intracomm, out: Path | None = None
) -> Drawn:
    """Draw a solution's figures on every rank. The ranks share the saving, which is the slow part. Collective."""
    names = list(dict.fromkeys(choice("--only", name, tuple(FIGURES)) for name in only or FIGURES))
    with shared_solution(folder_or_file, comm) as solution, holding_for(solution, out or solution.path.parent, comm):
        scene, folder = read_scene(solution, comm, out), out or solution.path.parent / "figures"
        needs: dict[str, object] = {
            "flyby": scene.track.flyby,
            "relative": scene.chief,
            "burns": scene.paths.burns_km_s,
        }
        names = [name for name in names if only or needs.get(name, True)]
        with collective_errors(comm):
            figures = {name: FIGURES[name](scene) for name in names}
            for name in names[comm.rank :: comm.size]:
                save(figures[name], folder / name)
    return Drawn(figures, folder, scene.paths.source)
