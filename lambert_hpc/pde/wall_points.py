"""How many points each axis needs where the cloud meets the body, as a multiple of the usual number.

Two features need resolving: the layer in which a factor falls to zero at the wall, and the body's shadow on each end.
dynamics/contact.py estimates both.
"""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.dynamics.contact import TILTED, Contact
from lambert_hpc.grids.box import Box
from lambert_hpc.scenario.model import Scenario

_ALONG_WALL = 0.6
"""An axis that lies along the wall gets as few as this share of the points, since the factors are smooth along it."""

_LAYER_SIGMAS = 0.5
"""The usual points resolve a layer of this thickness. For a thinner one, the axis across it gets more in proportion."""

_ACROSS_WALL = 5.0
"""The largest multiple of the points that a layer can claim. Finer levels do the rest."""

_STEEPEST = 1.7
"""The stencil ripples where a factor's logarithm changes by more than this from node to node."""

_WEIGHT_SLOPE = 2.0
"""The slope of log g at 4 sigmas, which adds to the shadow's slope in the tails."""

_DEEPEST = 45.0
"""A shadow of more e-folds than this is refused, as the factor's tails would overflow single precision."""

_MOST_POINTS = 600_000
"""A shadow that needs more points than this on the first candidate is refused, as the solve would take minutes."""

_EASY_SLOPE = 2.5
"""A refusal suggests the noise that gives a shadow this slope, which is solved quickly even between edges or lobes. The
slope falls at least as fast as the noise rises."""


def shares_of_points(contact: Contact, scenario: Scenario, coarsest: Box, candidate: Box) -> Array:
    """The multiple for each axis, given the usual boxes of the first level and of the first candidate.

    Raises Unresolved if the shadow is too deep or too steep to resolve.
    """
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
    """The multiple for each axis that the layer at the wall needs."""
    if not contact.plain:
        return np.ones(3)
    across = np.diag(contact.normals())
    shares, normal = np.clip(np.sqrt(across / TILTED), _ALONG_WALL, 1), across.argmax()
    # The other axes cross the layer too, as far as the wall is tilted against them.
    tilt = math.sqrt(np.delete(across, normal).sum() / across[normal])
    shares[normal] = 1 / np.clip(max(contact.layer_sigmas() / _LAYER_SIGMAS, tilt), 1 / _ACROSS_WALL, 1)
    return shares
