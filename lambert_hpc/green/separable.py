"""The transform of a potential under a quadratic cost, one axis at a time.

For a source f on one grid, and aim points z on another,

    F(z) = soft maximum over eta of f(eta) - sum_i A_i (eta_i - z_i)^2 / 2.

It is taken along one axis after another, so its work grows only as the points. kernels/lines.c does each line.
"""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Singles, Triple, triple
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import points_of
from lambert_hpc.grids.lines import Lines, Transpose

KERNEL_WIDTH = 0.85
"""The least standard deviation of a kernel, in cells. A sum over the nodes then ripples by 2 exp(-2 pi^2 0.85^2), or
1e-6."""

DEPTH = 24.0
"""A sum leaves out the terms that are this many e-folds below its largest. That is 6.9 sigmas of the kernel, so an edge
still reaches a Gaussian's tails."""


@dataclass(frozen=True)
class Weights:
    """The probabilities with which one pass sends each of its aim points to the nodes of its line.

    `windows` (lines, points, 2) has each point's first node and its number of nodes, and `values` their weights in
    turn.
    """

    nodes: int
    windows: Indices
    values: Singles

    def average(self, source: Array) -> Array:
        """The mean of `source` (lines, nodes) for each aim point."""
        means = np.empty(self.windows.shape[:2])
        kernels.call("average_lines", len(means), self.nodes, means.shape[1], self.windows, self.values, source, means)
        return means

    def share(self, masses: Array) -> Array:
        """The masses (lines, points) of the aim points, shared among the nodes. It is the transpose of `average`."""
        shares = np.empty((len(masses), self.nodes))
        kernels.call("share_lines", len(masses), self.nodes, masses.shape[1], self.windows, self.values, masses, shares)
        return shares


class SeparableTransform:
    """The aim points are the nodes of `points`, times `contraction`. `order` gives the axis of each pass.

    A source is -inf in its holes. The sums are normalised so that a source of zero gives zero. Every method is
    collective.
    """

    def __init__(
        self, source: Grid, points: Grid, stiffness: Array, contraction: Array, order: Triple = (0, 1, 2)
    ) -> None:
        spacing, comm, self.order = source.box.spacing, source.comm, order
        self._stiffness, self._places = stiffness * spacing**2, points_of(source.box)
        self._first = source.box.index_of(contraction * points.box.first_node)
        self._step, self._counts = contraction * points.box.spacing / spacing, points.box.points
        sizes = [triple(np.where(np.argsort(order) < done, self._counts, source.box.points)) for done in range(4)]
        inputs, outputs = (
            [Lines(sizes[n + after], axis, comm, order) for n, axis in enumerate(order)] for after in (0, 1)
        )
        self.source_lines = inputs[0]
        origins: list[Grid | Lines] = [source, *outputs[:2]]
        self.moves = [Transpose(origin, lines, comm) for origin, lines in zip(origins, inputs, strict=True)]
        """The transposes to the input of each pass, from the source's blocks or from the pass before."""
        self.from_points = Transpose(points, outputs[2], comm)

    def destroy(self) -> None:
        for move in (*self.moves, self.from_points):
            move.destroy()

    def soft(self, source: Array, parameters: Array) -> tuple[Array, list[Weights]]:
        """The block of F and each pass's weights. The passes' entropic parameters must not fall."""
        passes = []
        for axis, move, parameter in zip(self.order, self.moves, parameters, strict=True):
            source, weights = self._soft_pass(axis, move(source), parameter, DEPTH)
            passes.append(weights)
        return self.from_points.back(source), passes

    def with_arrivals(self, source: Array, parameters: Array) -> tuple[Array, Array]:
        """The blocks of F and of the mean arrival. Each pass's weights are let go before the next."""
        means: dict[int, Array] = {}
        for axis, move, parameter in zip(self.order, self.moves, parameters, strict=True):
            lines = move(source)
            source, weights = self._soft_pass(axis, lines, parameter, DEPTH)
            means = {other: weights.average(move(mean)) for other, mean in means.items()}
            means[axis] = weights.average(np.tile(self._places[axis], (len(lines), 1)))
        return self.from_points.back(source), np.stack([self.from_points.back(means[a]) for a in range(3)], axis=-1)

    def values(self, source: Array, parameters: Array, depth: float) -> Array:
        """The block of F alone, with windows of this depth."""
        for axis, move, parameter in zip(self.order, self.moves, parameters, strict=True):
            source = self._soft_pass(axis, move(source), parameter, depth)[0]
        return self.from_points.back(source)

    def _soft_pass(self, axis: int, lines: Array, parameter: float, depth: float) -> tuple[Array, Weights]:
        values = np.empty((len(lines), self._counts[axis]))
        windows = np.empty((*values.shape, 2), np.int32)
        arguments = *lines.shape, values.shape[1], self._line(axis, parameter, depth), lines, windows
        kernels.call("line_windows", *arguments)
        weights = np.empty(windows[..., 1].sum(), np.float32)
        kernels.call("soft_lines", *arguments, weights, values)
        values += 0.5 * parameter * math.log(self._stiffness[axis] / (2 * math.pi * parameter))
        return values, Weights(lines.shape[1], windows, weights)

    def _line(self, axis: int, parameter: float, depth: float) -> np.ndarray:
        place = {"first": self._first[axis], "step": self._step[axis], "stiffness": self._stiffness[axis]}
        return kernels.struct("Line", **place, theta=parameter, depth=depth)
