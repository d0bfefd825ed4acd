"""The PDE engine without the driver, for tests of one level's own error."""

from mpi4py import MPI

from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import HALF_WIDTH, frame_box
from lambert_hpc.grids.box import Box
from lambert_hpc.pde.discretisation import PdeDiscretisation


def answers(scenario, sizes, tolerance):
    """Yield the answer for each pair of points and time steps. Each level starts from the one before."""
    problem, warm = Problem(scenario, frame_for(scenario), MPI.COMM_SELF, stored=False), None
    lower, upper, _ = frame_box(problem, HALF_WIDTH)
    for points, steps in sizes:
        level = PdeDiscretisation(problem, Level(box=Box(lower, upper, points), time_steps=steps), warm, lambda: None)
        for _ in range(30):
            iterate, progress = level.recursion.iterate()
            if progress.residual < tolerance:
                break
            level.recursion.advance(iterate, progress)
        else:
            raise AssertionError(f"the recursion does not converge on {points} points with {steps} steps")
        bridge, warm = level.finish(iterate, hand_on=True)
        yield bridge.answer
        level.destroy()
