"""The coupling that a potential at the target implies, and how its arrivals change with that potential."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Singles
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import Iterate
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.parallel.reductions import global_sum

LARGEST_RISE = 10.0
"""The most e-folds by which a node's mass counts as short. A node that no window covers gets none at all, and its
potential would otherwise rise without bound in one step."""


class Coupling:
    """Moves the start's mass to the target along one axis after another, by the weights of the transform's passes.

    `masses` is the start's block, and `potential` the target's. `parameters` has each pass's entropic parameter.
    `arrived` is the target's block of the mass that arrives, and `arrived_lines` the same in the first pass's lines.
    Every method is collective.
    """

    def __init__(self, transform: SeparableTransform, parameters: Array, masses: Array, potential: Array) -> None:
        self.transform, self.parameters = transform, parameters
        self.envelope, self._passes = transform.soft(potential, parameters)
        """The block of F."""
        self._sent: dict[int, Singles] = {}
        self._received: dict[int, Singles] = {}
        """The masses that each pass sends and receives. Only `derivative` needs them, and in single precision."""
        self.arrived = transform.from_points(masses)
        for axis in (2, 1, 0):
            self._sent[axis] = self.arrived.astype(np.float32)
            self.arrived_lines = self._passes[axis].share(self.arrived)
            self._received[axis] = self.arrived_lines.astype(np.float32)
            self.arrived = transform.moves[axis].back(self.arrived_lines)

    def release(self) -> None:
        """Give up the weights and the masses, which are most of the memory."""
        del self._passes, self._sent, self._received, self.arrived, self.arrived_lines, self.envelope

    def derivative(self, change: Array) -> Array:
        """The change of `arrived_lines` for a small change of the potential in the same layout.

        This linear map is a weighted graph Laplacian: symmetric, and positive semidefinite.
        """
        changes, means = [change], list[Array]()
        for axis, weights in enumerate(self._passes):
            if axis:
                changes.append(self.transform.moves[axis](means[-1]))
            means.append(weights.average(changes[-1]))
        flow = np.zeros(())
        for axis in (2, 1, 0):
            sharpness = 1 / self.parameters[axis]
            flow = self._passes[axis].share(flow - sharpness * means[axis] * self._sent[axis])
            flow += sharpness * changes[axis] * self._received[axis]
            if axis:
                flow = self.transform.moves[axis].back(flow)
        return flow


@dataclass(frozen=True)
class GreenIterate(Iterate):
    """An iterate whose log factors are potentials over the largest entropic parameter."""

    coupling: Coupling
    dual: float
    """The dual objective in the same unit. It is concave in the guess, and greatest at the solution."""


def round_trip(
    transform: SeparableTransform, parameters: Array, start: Marginal, masses: Array, target: Marginal, guess: Array
) -> GreenIterate:
    """The iterate for a guess on the target's support.

    One transform does both sweeps. Since u u-hat is rho0 at the start, the weights that give u also carry rho0 forward.
    """
    coupling = Coupling(transform, parameters, masses, target.spread(parameters[2] * guess, -np.inf))
    backward = coupling.envelope / parameters[2]
    with np.errstate(divide="ignore"):
        arrived = np.maximum(np.log(coupling.arrived[target.support]), target.log_mass - LARGEST_RISE)
    dual = global_sum(target.grid.comm, np.exp(target.log_mass) @ guess - np.vdot(masses, backward))
    return GreenIterate(guess, backward[start.support], arrived - guess, coupling, float(dual))
