"""The matrix I - dt/2 D of a step, in two forms: matrix-free, and assembled."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Singles, Triple
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.halo import Halo
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.pde.coefficients import AXIS_PAIRS, FIRST_DIFFERENCE, SECOND_DIFFERENCE, Diagonal

PRODUCT, RESIDUAL, RELAXATION = range(3)
"""What a stencil computes: A x, b - A x, or a Jacobi relaxation of x. The values are those of kernels/stencil.h."""

_Part = tuple[int, int, int, int]
"""The rows of a block at which a part begins and ends, and then the planes."""


class Stencil:
    """A compiled stencil, with the exchange of its halo. It follows `diagonal` and `weights` as they change."""

    def __init__(
        self, name: str, block: Block, halo: Halo, diagonal: Diagonal, weights: Array, lanes: int | None = None
    ) -> None:
        kernels.call("stencil_work", block.counts[0], length := np.empty(1))
        work = np.zeros(int(length[0])).view(halo.values.dtype)
        fixed = *block.counts, halo.cut[0], weights, diagonal.parts, diagonal.wall, halo.values, work
        self._kernel, self._halo = kernels.bind(name, *fixed, lanes=lanes), halo
        self._whole = [(0, block.counts[1], 0, block.counts[2])]
        self._parts = parts_to_overlap(block.counts, halo.cut) if halo.overlaps else [[], [], [], self._whole]
        self._halo_event, self._event = petsc().Log.Event("LambertHalo"), petsc().Log.Event("LambertStencil")

    def __call__(
        self,
        kind: int,
        right_side: np.ndarray,
        vector: np.ndarray,
        out: np.ndarray,
        weight: float = 1,
        bound: float = 0,
        exchange: bool = True,
    ) -> None:
        """Write the result of this `kind` into `out`. With no `exchange`, the last ghosts serve. Collective."""
        arguments = kind, weight, bound, right_side, vector, out
        if exchange:
            self._halo_event.begin()
            for axis in self._halo.exchanging(vector):
                for part in self._parts[axis]:
                    self._kernel(*part, *arguments)
            self._halo_event.end()
        self._event.begin()
        for part in self._parts[3] if exchange else self._whole:
            self._kernel(*part, *arguments)
        self._event.end()


def parts_to_overlap(counts: Triple, cut: list[bool]) -> list[list[_Part]]:
    """The rows and planes to take while the faces across x, y and z travel, and those to take after them all."""
    _, rows, planes = counts
    low, high = (GHOSTS, planes - GHOSTS) if cut[2] else (0, planes)
    middle = low if not cut[1] else (low + high) // 2 if cut[2] else high
    rims = [(0, GHOSTS, low, middle), (rows - GHOSTS, rows, low, middle)]
    ends = [(0, rows, 0, low), (0, rows, high, planes)]
    later = [*rims, (0, rows, middle, high)]
    parts = list[_Part](), [(GHOSTS, rows - GHOSTS, low, middle)], later * cut[2], ends if cut[2] else later
    return [[part for part in own if part[0] < part[1] and part[2] < part[3]] for own in parts]


class Operator(ABC):
    """The matrix of the current step. To change the step, write into `diagonal` and then call `update`."""

    matrix: Any
    entries_per_point: int
    bytes_per_point: int
    step_s_per_point: float
    """This time and `bytes_per_point` are those of a whole solve on one core, as the benchmarks measure them."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.diagonal = Diagonal(grid)
        self._sizes = ((self.diagonal.wall.size, grid.box.size if grid.dmda else 0),) * 2

    @abstractmethod
    def update(self, stencil: Array) -> None:
        """Make `matrix` that of a step with these six stencil weights. Collective."""

    def release(self) -> None:
        """Free PETSc's memory now. Collective."""
        self.matrix.destroy()


class MatrixFreeOperator(Operator):
    """A shell matrix around the compiled stencil. PETSc calls `mult` and `getDiagonal`."""

    entries_per_point, bytes_per_point, step_s_per_point = 0, 160, 30e-9

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        library = petsc()
        self.weights = np.zeros(6)
        self.use_lanes(kernels.lane_counts()[0])
        self.matrix = library.Mat().createPython(self._sizes, self, comm=grid.team)
        self.matrix.setUp()
        self.matrix.setOption(library.Mat.Option.SYMMETRIC, True)

    def use_lanes(self, count: int) -> None:
        """Use the kernel whose vectors hold `count` doubles."""
        self._stencil = Stencil("stencil", self.grid, self.grid.halo, self.diagonal, self.weights, count)

    def update(self, stencil: Array) -> None:
        self.weights[:] = stencil
        self.matrix.assemble()

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        values = vector.array_r
        self._stencil(PRODUCT, values, values, product.array_w)

    multTranspose = mult

    def getDiagonal(self, _: Any, diagonal: Any) -> None:
        self.diagonal.whole(diagonal.array_w)

    def residual(self, right_side: Any, vector: Any, residual: Singles) -> None:
        """Write b - A x into `residual`. It is found in double precision, and then rounded."""
        self._stencil(RESIDUAL, right_side.array_r, vector.array_r, residual)


class AssembledOperator(Operator):
    """A step's matrix in PETSc's AIJ format, with 61 entries a row, for PETSc's own preconditioners."""

    entries_per_point, bytes_per_point, step_s_per_point = 61, 2600, 1300e-9

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        library = petsc()
        offsets, self._patterns = _stencil_entries()
        columns = neighbour_numbers(grid, offsets)
        order = np.argsort(columns, axis=1).astype(np.uint8)
        columns.sort(axis=1)
        present = columns >= 0
        self._columns, self._kinds = columns[present], order[present]
        self._rows = np.append(0, np.cumsum(present.sum(axis=1))).astype(library.IntType)
        self._centres = np.flatnonzero(self._kinds == 0)
        self.matrix = library.Mat().createAIJ(self._sizes, csr=(self._rows, self._columns), comm=grid.team)
        self.matrix.setOption(library.Mat.Option.SYMMETRIC, True)

    def update(self, stencil: Array) -> None:
        values = (self._patterns @ stencil)[self._kinds]
        values[self._centres] = self.diagonal.whole()
        self.matrix.setValuesCSR(self._rows, self._columns, values)
        self.matrix.assemble()


def neighbour_numbers(grid: Grid, offsets: Sequence[Sequence[int]]) -> Indices:
    """For each of this rank's nodes, PETSc's numbers of the nodes at these (i, j, k) offsets; -1 beyond the box."""
    if not grid.dmda:
        return np.empty((0, len(offsets)), petsc().IntType)
    padded = np.array(grid.counts) + 2 * GHOSTS
    numbers = grid.dmda.getLGMap().getIndices().reshape(padded[::-1]).copy()
    for axis, (first, count) in enumerate(zip(grid.first, grid.box.points, strict=True)):
        nodes = np.arange(padded[axis]) + first - GHOSTS
        np.moveaxis(numbers, 2 - axis, 0)[(nodes < 0) | (nodes >= count)] = -1
    shifted = (
        numbers[tuple(slice(GHOSTS + o, GHOSTS + o + n) for o, n in zip(offset[::-1], grid.shape, strict=True))]
        for offset in offsets
    )
    return np.stack([block.ravel() for block in shifted], axis=1)


def _stencil_entries() -> tuple[list[tuple[int, ...]], Array]:
    """The stencil's offsets, the centre first, and each one's share of the six weights."""
    offsets: list[tuple[int, ...]] = [(0, 0, 0)]
    patterns = [np.zeros(6)]
    for offset in itertools.product(range(-2, 3), repeat=3):
        axes = tuple(axis for axis in range(3) if offset[axis])
        places = [offset[axis] + 2 for axis in axes]
        if len(axes) == 1:
            patterns.append(np.eye(6)[axes[0]] * SECOND_DIFFERENCE[places[0]])
        elif axes in AXIS_PAIRS:
            patterns.append(np.eye(6)[3 + AXIS_PAIRS.index(axes)] * FIRST_DIFFERENCE[places].prod())
        else:
            continue
        offsets.append(offset)
    return offsets, np.array(patterns)


OPERATORS: dict[str, type[Operator]] = {"matrix_free": MatrixFreeOperator, "assembled": AssembledOperator}
