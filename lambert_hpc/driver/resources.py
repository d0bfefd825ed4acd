"""What a plan will need, by its engine's model, and whether this job has it. Nothing here allocates a field."""

import math
from typing import NamedTuple

import numpy as np

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.failures import Shortage
from lambert_hpc.driver.state import Plan
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.parallel import network
from lambert_hpc.parallel.memory import available_memory_bytes, resident_bytes
from lambert_hpc.parallel.messages import post_of
from lambert_hpc.parallel.reductions import global_max
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.policy.end import MOST_NODES
from lambert_hpc.storage.files import byte_size
from lambert_hpc.storage.writer import solution_bytes

_WORK_BYTES, _ROOT_BYTES = 13_000_000, 40_000_000
"""What any solve adds to each rank's memory, and what rank 0 needs beyond that to plan, judge and describe it."""

_POLICY_BYTES = 120
"""The memory for each node of the target's potential, which every rank holds with the tables of its transform."""

_SPARE = 1.05
"""Reading the same files again may take this much more."""


class JobSize(NamedTuple):
    ranks: int
    node_ranks: int


class Resources:
    """The present job's memory and ranks, or those of another `job`, whose memory is not known.

    Building it is collective. Its methods take a plan and the index of a level.
    """

    def __init__(self, problem: Problem, job: JobSize | None = None) -> None:
        self._problem, comm, node_ranks = problem, problem.comm, post_of(problem.comm).node_ranks
        self._largest_index = int(np.iinfo(petsc().IntType).max)
        free, node_ranks = comm.allreduce((available_memory_bytes(node_ranks) / node_ranks, node_ranks), op=min)
        self._held, self._peak = global_max(comm, resident_bytes()).tolist()
        """What a rank holds already, with the ends' densities, and what reading their files has taken."""
        self.job = job or JobSize(comm.size, node_ranks)
        self._bytes_for_rank = math.inf if job else free + self._held
        self.node_memory_at_hand_bytes = float(self._bytes_for_rank * self.job.node_ranks)
        """The memory of the node that has the least for each of its ranks."""

    def node_memory_bytes(self, plan: Plan, index: int) -> float:
        """The sum of the peaks of a node's ranks, if rank 0 is among them. It alone reads the scenario's files."""
        return self._node_bytes(plan, index, _SPARE * self._peak)

    def solution_bytes(self, plan: Plan, index: int) -> int:
        demand = plan.engine.demand(plan.levels[index], self.job.ranks)
        return solution_bytes(
            self._problem.scenario, demand.snapshot_box.size, demand.snapshots, demand.potential_points
        )

    def disk_bytes(self, plan: Plan, index: int) -> int:
        """The disk space for the solution, with the engine's scratch files, and an old and a new checkpoint of one
        field."""
        level = plan.levels[index]
        return (
            self.solution_bytes(plan, index)
            + plan.engine.demand(level, self.job.ranks).scratch_bytes
            + 2 * 8 * level.box.size
        )

    def seconds(self, plan: Plan, index: int) -> list[float]:
        """A forecast of the time to reach a level and write it, with few iterations and with many. No choice uses
        it."""
        seconds, ranks = np.zeros(2), self.job.ranks
        for level in plan.levels[: index + 1]:
            demand = plan.engine.demand(level, ranks)
            busy = math.prod(Layout.even(level.box.points, ranks).processes)
            talk_s = network.sending_s(demand.messages, demand.sent_bytes) + demand.reductions * network.reduction_s(
                busy
            )
            seconds += np.multiply(demand.iterations, demand.iteration_s / busy + talk_s * (busy > 1))
        output_s = demand.snapshots * demand.snapshot_box.size * demand.output_s_per_point / busy
        return list(seconds + output_s + 2 * self.disk_bytes(plan, index) / network.DISK_BYTES_PER_S)

    def require(self, plan: Plan, index: int) -> None:
        """Raise Shortage if a level is beyond this job."""
        if shortages := self._shortages(plan, index):
            raise Shortage(f"a grid of {plan.levels[index]} is too large. {'. '.join(shortages)}")

    def _node_bytes(self, plan: Plan, index: int, least_of_root: float = 0) -> float:
        level, others = plan.levels[index], self.job.node_ranks - 1
        demand = plan.engine.demand(level, self.job.ranks)
        each = self._held + _WORK_BYTES + _POLICY_BYTES * min(demand.potential_points, MOST_NODES) + demand.rank_bytes
        each += demand.bytes_per_point * max(map(self._block_points, level.boxes))
        of_others = others * each + min(others, demand.flying_ranks - 1) * demand.flight_bytes
        return of_others + max(each + demand.flight_bytes + _ROOT_BYTES, least_of_root)

    def _block_points(self, box: Box) -> int:
        return math.prod(Layout.even(box.points, self.job.ranks).widest)

    def _shortages(self, plan: Plan, index: int) -> list[str]:
        """A sentence for each reason why a level cannot be solved."""
        level, shortages = plan.levels[index], []
        demand = plan.engine.demand(level, self.job.ranks)
        lighter = f" use {demand.lighter_setting}," if demand.lighter_setting else ""
        if (needed := self._node_bytes(plan, index)) > self.node_memory_at_hand_bytes:
            ranks = f"{self.job.node_ranks} rank{'s' if self.job.node_ranks > 1 else ''}"
            crowded = self._bytes_for_rank < self._held + _WORK_BYTES
            shortages.append(
                f"It needs about {byte_size(needed)} of memory on a node with {ranks}, which has "
                f"{byte_size(self.node_memory_at_hand_bytes)} at hand: "
                + ("give each rank more memory" if crowded else f"use more nodes,{lighter} or lower [grid] points")
            )
        beyond = f"beyond this PETSc's index range of {self._largest_index:,}"
        wider = "or use a PETSc configured with --with-64-bit-indices"
        nodes = max(math.prod(count + 2 * GHOSTS for count in box.points) for box in level.boxes)
        entries = demand.matrix_entries_per_point * self._block_points(level.box)
        if nodes > self._largest_index:
            shortages.append(f"With its ghost layers it has {nodes:,} points, {beyond}: lower [grid] points, {wider}")
        elif entries > self._largest_index:
            shortages.append(f"A rank's matrix has {entries:,} entries, {beyond}: use more ranks,{lighter} {wider}")
        return shortages
