"""What a plan will need, by its engine's model, and whether this job has it. Nothing here allocates a field."""

import math

import numpy as np
from mpi4py import MPI

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.failures import Shortage
from lambert_hpc.driver.state import Plan
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.parallel.memory import available_memory_bytes
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.policy.end import MOST_NODES
from lambert_hpc.storage.files import byte_size
from lambert_hpc.storage.writer import solution_bytes

BYTES_PER_RANK = 250_000_000
"""The memory of a rank for Python, MPI, PETSc and the caches of small grids."""

_POLICY_BYTES = 120
"""The memory for each node of the target's potential, which every rank holds with the tables of its transform."""


class Resources:
    """The job's memory and ranks. Building it is collective. Its methods take a plan and the index of a level."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._ranks = problem, problem.comm.size
        self._largest_index = int(np.iinfo(petsc().IntType).max)
        node = problem.comm.Split_type(MPI.COMM_TYPE_SHARED)
        share = available_memory_bytes(node.size) / node.size, node.size
        node.Free()
        self._bytes_for_rank, self._node_ranks = problem.comm.allreduce(share, op=min)
        self.node_memory_at_hand_bytes = float(self._bytes_for_rank * self._node_ranks)
        """The free memory of the node that has the least for each of its ranks."""

    def node_memory_bytes(self, plan: Plan, index: int) -> float:
        level = plan.levels[index]
        points = max(map(self._block_points, level.boxes))
        demand = plan.engine.demand(level)
        policy = _POLICY_BYTES * min(demand.potential_points, MOST_NODES)
        return float(self._node_ranks * (BYTES_PER_RANK + policy + demand.bytes_per_point * points))

    def solution_bytes(self, plan: Plan, index: int) -> int:
        demand = plan.engine.demand(plan.levels[index])
        return solution_bytes(
            self._problem.scenario, demand.snapshot_box.size, demand.snapshots, demand.potential_points
        )

    def disk_bytes(self, plan: Plan, index: int) -> int:
        """The disk space for the solution, with the engine's scratch files, and an old and a new checkpoint of one
        field."""
        level = plan.levels[index]
        return self.solution_bytes(plan, index) + plan.engine.demand(level).scratch_bytes + 2 * 8 * level.box.size

    def seconds(self, plan: Plan, index: int) -> list[float]:
        """A forecast of the time to reach a level and write it, with few iterations and with many. No choice uses
        it."""
        demands = [plan.engine.demand(level) for level in plan.levels[: index + 1]]
        recursion = sum(np.multiply(demand.iterations, demand.iteration_s) for demand in demands)
        last = demands[-1]
        output = last.snapshots * last.snapshot_box.size * last.output_s_per_point
        return list(np.add(recursion, output) / self._ranks)

    def require(self, plan: Plan, index: int) -> None:
        """Raise Shortage if a level is beyond this job."""
        if shortages := self._shortages(plan, index):
            raise Shortage(f"a grid of {plan.levels[index]} is too large. {'. '.join(shortages)}")

    def _block_points(self, box: Box) -> int:
        return math.prod(Layout.even(box.points, self._ranks).widest)

    def _shortages(self, plan: Plan, index: int) -> list[str]:
        """A sentence for each reason why a level cannot be solved."""
        level, shortages = plan.levels[index], []
        demand = plan.engine.demand(level)
        lighter = f" use {demand.lighter_setting}," if demand.lighter_setting else ""
        if (needed := self.node_memory_bytes(plan, index)) > self.node_memory_at_hand_bytes:
            ranks = f"{self._node_ranks} rank{'s' if self._node_ranks > 1 else ''}"
            crowded = self._bytes_for_rank < BYTES_PER_RANK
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
