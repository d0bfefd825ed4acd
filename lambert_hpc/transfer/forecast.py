"""What a flight will need of the job, known before any work."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

from lambert_hpc.bridge.engine import Engine, Problem
from lambert_hpc.driver.planner import Planner
from lambert_hpc.driver.resources import JobSize, Resources
from lambert_hpc.driver.state import Plan
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.route.legs import Route
from lambert_hpc.transfer.frames import leg_frame


@dataclass(frozen=True)
class Forecast:
    """The first plan for one leg, and the job that would run it."""

    plan: Plan
    resources: Resources

    @classmethod
    def of(
        cls, route: Route, number: int, engines: Sequence[type[Engine]], comm: MPI.Intracomm, job: JobSize | None = None
    ) -> "Forecast":
        """The forecast for the leg with this number, in the present job or in another. Collective."""
        leg = route.legs[number]
        problem = Problem(leg, on_root(comm, lambda: leg_frame(route, number)), comm, stored=True)
        resources = Resources(problem, job)
        planner = Planner(problem, engines)
        return cls(on_root(comm, planner.first, list(planner.engines.values())), resources)

    def disk_bytes(self, joined: bool) -> int:
        """The room that the leg needs, which is twice its solution if it is `joined` to others. Raises any Shortage."""
        first = self.plan, self.plan.first_candidate()
        self.resources.require(*first)
        return self.resources.disk_bytes(*first) + joined * self.resources.solution_bytes(*first)
