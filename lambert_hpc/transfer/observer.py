"""What a route needs to know of each leg's solution, beyond that leg's own summary."""

from collections.abc import Sequence
from typing import Any

from lambert_hpc.bridge import moments
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.driver.acceptance import SAMPLES, Swarm
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.flights.burns import FINEST_ACCURACY, Budget, Burns, Crossing
from lambert_hpc.route.legs import Route
from lambert_hpc.transfer.frames import leg_frame
from lambert_hpc.transfer.midpoint import MomentSeries


def budget_of(route: Route) -> Budget:
    return Budget(route.scenario.orbits, route.scenario._icrf_pole, "target" in route.scenario.planets)


class LegObserver:
    """The driver's observer. `burns` are those before the leg, and become those up to its end."""

    def __init__(self, route: Route, number: int, burns: Burns) -> None:
        self._route, self.number, self._before, self.burns = route, number, burns, burns
        scenario = route.scenario
        accuracy = min(max(scenario.solver.accuracy, FINEST_ACCURACY), 1) if any(scenario.orbit_velocities) else 1
        chief = scenario.chief_path if scenario.keep_out else None
        self.swarm = Swarm(number, route.times_s[number], round(SAMPLES / accuracy**2), burns.position_km, chief)
        self.warnings: Sequence[str] = route.warnings if len(route.legs) == 1 else ()
        self.series: MomentSeries | None = None
        """The leg's moments, if it is one of several and holds the middle of the flight."""

    def frame(self) -> Frame:
        return leg_frame(self._route, self.number)

    def bridge(self, bridge: Bridge, crossing: Crossing) -> dict[str, Any]:
        route, scenario, alone = self._route, self._route.scenario, len(self._route.legs) == 1
        self.burns = budget_of(route).after(self._before, crossing)
        if alone:
            return budget_of(route).results(self.burns) | route.record()
        begin_s, end_s = route.times_s[self.number : self.number + 2]
        if begin_s <= scenario.flight_time_s / 2 < end_s:
            self.series = MomentSeries(bridge.problem, scenario.flight_time_s / 2 - begin_s)
        return {"begin_s": begin_s, "mean_departure_potential_km2_s": bridge.departure_potential_km2_s}

    def snapshot(self, snapshot: Snapshot) -> None:
        if self.series:
            self.series.add(snapshot.pose.time_s, moments.midpoint(snapshot))
