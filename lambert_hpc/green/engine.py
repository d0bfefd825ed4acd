"""The Green's-function engine on one pair of grids."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.green.action import Cost, CostFitter
from lambert_hpc.green.audit import Audit
from lambert_hpc.green.boxes import end_poses
from lambert_hpc.green.sweep import FredholmSweep
from lambert_hpc.green.unfolding import Unfolding, frame_part
from lambert_hpc.parallel.grid import Field, Grid
from lambert_hpc.parallel.marginal import Marginal
from lambert_hpc.parallel.remote import Interpolant, extended
from lambert_hpc.parallel.snapshot import Iterate, Snapshot, Stash
from lambert_hpc.physics.box import Box
from lambert_hpc.physics.frame import MovingFrame
from lambert_hpc.physics.schedule import step_times
from lambert_hpc.scenario.model import Scenario


class GreenEngine:
    """At heat 1 its seed must be the solution at heat 2 on the same grids, if that differs. All is collective."""

    def __init__(
        self,
        scenario: Scenario,
        frame: MovingFrame,
        fit: tuple[CostFitter, Cost],
        boxes: tuple[Box, ...],
        heat: float,
        snapshots: int,
        comm: MPI.Intracomm,
    ) -> None:
        """The boxes are for the start, the target and the snapshots."""
        self._frame, self._fitter, poses = frame, fit[0], end_poses(frame)
        self.start = Marginal(Grid(boxes[0], comm), poses[0], scenario.start, frame.gravity.radius_km)
        self.target = Marginal(Grid(boxes[1], comm), poses[1], scenario.target, frame.gravity.radius_km)
        self.grid, self.snapshot_times_s = Grid(boxes[2], comm), step_times(frame, snapshots - 1)
        self.kernel = FredholmSweep(self.start, self.target, fit[1], frame.epsilon_km2_s, heat)
        self._model = self.kernel.model(self.kernel.temperatures)
        self.diagnostics = {"action_fit_error_km2_s": fit[1].error_km2_s}

    def first_guess(self, seed: Field | None) -> Array:
        guess = self._model
        if seed is not None:
            guess = guess + np.nan_to_num(Interpolant(extended(seed, 4))(self.target.nodes()))
        return (guess - self.target.mean_of(guess)) / self.kernel.unit_km2_s

    def seed(self, iterate: Iterate) -> Field:
        """What the model of the target's potential misses."""
        return self.target.field(self.kernel.unit_km2_s * iterate.backward_at_target - self._model)

    def deviations(self, iterate: Iterate, seed: Field | None) -> tuple[Array, Array]:
        """p at both ends, extrapolated to the scenario's own noise."""
        sweep, frame = self.kernel, self._frame
        first, last = sweep.unit_km2_s * iterate.backward_at_start, sweep.unit_km2_s * iterate.backward_at_target
        if np.any((hot := sweep.temperatures_at(2)) != sweep.temperatures):
            if seed is None:
                raise UntrustedResult("the warm-up on this grid failed: raise [grid] points")
            last_hot = seed.values[self.target.support] + sweep.model(hot)
            first, last = 2 * first - sweep.carry(last_hot, hot, None, search=True)[0], 2 * last - last_hot
        return (
            first - frame_part(frame, self.start.pose, self.start.nodes()),
            last - frame_part(frame, self.target.pose, self.target.nodes()),
        )

    def audit(self, iterate: Iterate, deviations: tuple[Array, Array]) -> None:
        audit = Audit(self._frame, self.kernel, deviations)
        self.diagnostics["earth_contact"] = audit.earth_contact()
        self.diagnostics["truncation_error"] = audit.truncation_error(
            self.kernel.unit_km2_s * iterate.backward_at_target
        )
        if not self._frame.epsilon_km2_s:
            self.diagnostics |= audit.certificate()

    def snapshots(self, iterate: Iterate, deviations: tuple[Array, Array], stash: Stash) -> Iterator[Snapshot]:
        unfolding = Unfolding(self._frame, self._fitter, self.start, self.target, deviations)
        yield from unfolding.snapshots(self.grid, self.snapshot_times_s)
        self.diagnostics["arrival_error"] = unfolding.arrival_error

    def destroy(self) -> None:
        """Free all but the target's grid, on which a seed may live on."""
        self.start.grid.destroy()
        self.grid.destroy()
