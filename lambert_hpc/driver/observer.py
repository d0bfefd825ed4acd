"""What a route needs to know of each leg's solution, beyond that leg's own summary."""

from collections.abc import Sequence
from typing import Any

from lambert_hpc.bridge import moments, swarm
from lambert_hpc.bridge.burns import Burns
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.driver.midpoint import MomentSeries
from lambert_hpc.driver.summary import orbit_velocities
from lambert_hpc.route.legs import Route


class LegObserver:
    """The driver's observer. `burns` are those before the leg, and become those up to its end."""

    def __init__(self, route: Route, number: int, burns: Burns) -> None:
        self._route, self.number, self._before, self.burns = route, number, burns, burns
        self.warnings: Sequence[str] = route.warnings if len(route.legs) == 1 else ()
        self.series: MomentSeries | None = None
        """The leg's moments, if it is one of several and holds the middle of the flight."""

    def bridge(self, bridge: Bridge) -> dict[str, Any]:
        route, scenario, alone = self._route, self._route.scenario, len(self._route.legs) == 1
        if not alone or orbit_velocities(scenario):
            self.burns = self._before.after(swarm.cross(bridge, self._before.position_km, seed=self.number))
        if alone:
            return self.burns.results(scenario.target_velocity_km_s) | (
                {"route": route.record()} if route.courses else {}
            )
        begin_s, end_s = (stop.time_s for stop in route.stops[self.number : self.number + 2])
        if begin_s <= scenario.flight_time_s / 2 < end_s:
            self.series = MomentSeries(bridge.problem, scenario.flight_time_s / 2 - begin_s)
        potential = moments.mean_value_function(bridge.ends[0], bridge.corrections()[0])
        return {"begin_s": begin_s, "mean_departure_potential_km2_s": potential}

    def snapshot(self, snapshot: Snapshot) -> None:
        if self.series:
            self.series.add(snapshot.pose.time_s, moments.midpoint(snapshot))
