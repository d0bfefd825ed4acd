"""The transform of a potential under a quadratic cost, one axis at a time.

For a source f on one grid, and aim points z on another,

    F(z) = soft maximum over eta of f(eta) - sum_i A_i (eta_i - z_i)^2 / 2.

It is taken along one axis after another, so its work grows only as the points. kernels/lines.c does each line.
"""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Triple, triple
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lines import Lines, Transpose

KERNEL_WIDTH = 0.85
"""The least standard deviation of a kernel, in cells. A sum over the nodes then ripples by 1e-6."""

_EDGE_WIDTH = 0.6
"""The same where it blurs an edge, which flights then overshoot by as much. The density ripples by 2e-3."""

DEPTH = 24.0
"""A sum leaves out the terms that are so many e-folds below its largest, which is less than the ripple."""


@dataclass(frozen=True)
class Weights:
    """The probabilities with which one pass sends each of its points to the nodes of its line."""

    nodes: int
    windows: Indices
    values: Array

    def average(self, source: Array) -> Array:
        means = np.empty(self.windows.shape[:2])
        kernels.call("average_lines", len(means), self.nodes, means.shape[1], self.windows, self.values, source, means)
        return means

    def share(self, masses: Array) -> Array:
        shares = np.empty((len(masses), self.nodes))
        kernels.call("share_lines", len(masses), self.nodes, masses.shape[1], self.windows, self.values, masses, shares)
        return shares


class SeparableTransform:
    """The aim points are the nodes of `points`, times `contraction`. Every method is collective.

    Sources are -inf in their holes. A sum is weighted so that a source of zero gives zero.
    """

    def __init__(
        self, source: Grid, points: Grid, stiffness: Array, contraction: Array, order: Triple = (0, 1, 2)
    ) -> None:
        spacing, comm, self.order = source.box.spacing, source.comm, order
        self._stiffness = stiffness * spacing**2
        self._first = source.box.index_of(contraction * points.box.first_node)
        self._step, self._counts = contraction * points.box.spacing / spacing, points.box.points
        sizes = [triple(np.where(np.argsort(order) < done, self._counts, source.box.points)) for done in range(4)]
        inputs, outputs = ([Lines(sizes[n + after], axis, comm) for n, axis in enumerate(order)] for after in (0, 1))
        self.source_lines = inputs[0]
        origins: list[Grid | Lines] = [source, *outputs[:2]]
        self.moves = [Transpose(origin, lines, comm) for origin, lines in zip(origins, inputs, strict=True)]
        """To the input of each pass, from the source's blocks or from the pass before."""
        self.from_points = Transpose(points, outputs[2], comm)

    def destroy(self) -> None:
        for move in (*self.moves, self.from_points):
            move.destroy()

    def soft(self, source: Array, parameters: Array, depth: float = DEPTH) -> tuple[Array, list[Weights]]:
        """The block of F and each pass's weights. The passes' entropic parameters must not fall."""
        passes = []
        for axis, move, parameter in zip(self.order, self.moves, parameters, strict=True):
            source, weights = self._soft_pass(axis, move(source), parameter, depth)
            passes.append(weights)
        return self.from_points.back(source), passes

    def exact(
        self, source: Array, parameter: float, log_density: Array | None = None, edge_cells: Array | float = 1
    ) -> Array:
        """The block of F with one entropic parameter, however small, for a source that is smooth between its nodes.

        Where the kernel is too narrow to sum, F is interpolated between the plain maximum and the narrowest sum. A
        density with edges cannot be interpolated, so it is given apart, and weights the sums alone. Its edges are
        taken as `edge_cells` wide.
        """
        edged = log_density is not None and parameter > 0
        width = np.ones(3) * (_EDGE_WIDTH * edge_cells if edged else KERNEL_WIDTH)
        blur = np.zeros(()) if log_density is None else log_density
        for axis, move in zip(self.order, self.moves, strict=True):
            lines, summable = move(source), max(parameter, width[axis] ** 2 * self._stiffness[axis])
            if edged or parameter < summable:
                source = np.empty((len(lines), self._counts[axis]))
                kernels.call("hard_lines", *lines.shape, source.shape[1], self._line(axis, 0, 0), lines, source)
            if not parameter:
                continue
            soft = self._soft_pass(axis, lines + summable * move(blur) if edged else lines, summable, DEPTH)[0]
            if edged or parameter < summable:
                blur = np.subtract(soft, source, out=np.full_like(soft, -np.inf), where=soft > -np.inf) / summable
            if not edged:
                source = source + parameter * blur if parameter < summable else soft
        return self.from_points.back(source + parameter * blur if edged else source)

    def _soft_pass(self, axis: int, lines: Array, parameter: float, depth: float) -> tuple[Array, Weights]:
        values = np.empty((len(lines), self._counts[axis]))
        windows = np.empty((*values.shape, 2), np.int32)
        arguments = *lines.shape, values.shape[1], self._line(axis, parameter, depth), lines, windows
        kernels.call("line_windows", *arguments)
        weights = np.empty(windows[..., 1].sum())
        kernels.call("soft_lines", *arguments, weights, values)
        values += 0.5 * parameter * math.log(self._stiffness[axis] / (2 * math.pi * parameter))
        return values, Weights(lines.shape[1], windows, weights)

    def _line(self, axis: int, parameter: float, depth: float) -> np.ndarray:
        place = {"first": self._first[axis], "step": self._step[axis], "stiffness": self._stiffness[axis]}
        return kernels.struct("Line", **place, theta=parameter, depth=depth)
