"""The points that each axis needs, against the usual, where the cloud meets the Earth."""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.dynamics.contact import TILTED, Contact
from lambert_hpc.grids.box import Box
from lambert_hpc.scenario.model import Scenario

_ALONG_WALL = 0.6
"""An axis that lies along the wall gets as few as this share of the points."""

_LAYER_SIGMAS, _ACROSS_WALL = 0.5, 5.0
"""The usual points resolve a layer at the wall that is so thick. For a thinner one, the axis across the wall gets more
in proportion, up to this multiple."""

_STEEPEST, _WEIGHT_SLOPE = 1.7, 2.0
"""The stencil ripples where a factor's logarithm changes by more from node to node. In the tails, g alone has the
second number as its slope."""

_DEEPEST, _MOST_POINTS = 45.0, 600_000
"""Beyond a shadow of so many e-folds, the tails overflow single precision. Beyond so many points on the first
candidate, a solve takes minutes."""

_EASY_SLOPE = 2.5
"""A shadow with this slope is solved quickly, even between edges or lobes. It falls at least as the noise rises."""


def shares_of_points(contact: Contact, scenario: Scenario, coarsest: Box, candidate: Box) -> Array:
    """Given the usual first level and first candidate. It raises Unresolved if the shadow is out of reach."""
    shares, shadow = _for_layer(contact), contact.shadow(scenario.start, scenario.target)
    if not shadow.depth:
        return shares
    more = np.maximum(shares, (shadow.slopes + _WEIGHT_SLOPE) * coarsest.spacing / _STEEPEST)
    if shadow.depth <= _DEEPEST and more.prod() * candidate.size <= _MOST_POINTS:
        return np.asarray(more)
    if not contact.plain:  # The shadow may then hold less mass than a level is allowed to lose.
        return shares
    fall = f"a factor falls by {shadow.depth:,.0f} e-folds where the ends' arcs lead into {scenario.obstacle.name}"
    enough = scenario.epsilon_km2_s * max(shadow.slopes.max() / _EASY_SLOPE, 2)
    raise Unresolved(f"with so little noise, {fall}", f"raise epsilon_km2_s to {enough:.2g}, or the transfer")


def _for_layer(contact: Contact) -> Array:
    if not contact.plain:
        return np.ones(3)
    across = np.diag(contact.normals())
    shares, normal = np.clip(np.sqrt(across / TILTED), _ALONG_WALL, 1), across.argmax()
    # The other axes cross the layer too, as far as the wall is tilted against them.
    tilt = math.sqrt(np.delete(across, normal).sum() / across[normal])
    shares[normal] = 1 / np.clip(max(contact.layer_sigmas() / _LAYER_SIGMAS, tilt), 1 / _ACROSS_WALL, 1)
    return shares
