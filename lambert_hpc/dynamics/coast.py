"""Ballistic flight of many arcs at once. Each is held as an offset from a reference arc, which keeps its digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.potential import Potential

_STEP = 0.15
"""The share of the local time scale that a step takes by default, which leaves only round-off."""


@dataclass(frozen=True)
class States:
    """The compiled integrator's states, with a row of 51 numbers for each arc. The properties are views, in km and s.

    `position` and `velocity` are those of the reference m. The neighbour x = m + y has the `offset` y, and its action
    is `action` + [dm/dt . y] + `excess_action`, with the bracket taken between the two ends.
    """

    rows: Array

    @classmethod
    def leaving(cls, position_km: Array, velocity_km_s: Array, count: int = 1, time_s: float = 0.0) -> "States":
        """Arcs that start on the reference, with the identity as their state transition matrix."""
        states = cls(np.zeros((count, 51)))
        states.position[:], states.velocity[:], states.time[:] = position_km, velocity_km_s, time_s
        states.transition[:, :, :3] = states.transition_rate[:, :, 3:] = np.eye(3)
        return states

    def take(self, chosen: list[int] | slice) -> "States":
        return States(self.rows[chosen])

    @property
    def position(self) -> Array:
        return self.rows[:, 0:3]

    @property
    def offset(self) -> Array:
        return self.rows[:, 3:6]

    @property
    def transition(self) -> Array:
        """dx(t)/d(x(0), v(0)) along the neighbour, with shape (count, 3, 6)."""
        return self.rows[:, 6:24].reshape(-1, 6, 3).swapaxes(1, 2)

    @property
    def phi_rr(self) -> Array:
        """The block dx(t)/dx(0) of the state transition matrix."""
        return self.transition[:, :, :3]

    @property
    def phi_rv(self) -> Array:
        """The block dx(t)/dv(0)."""
        return self.transition[:, :, 3:]

    @property
    def velocity(self) -> Array:
        return self.rows[:, 24:27]

    @property
    def offset_velocity(self) -> Array:
        return self.rows[:, 27:30]

    @property
    def transition_rate(self) -> Array:
        """dv(t)/d(x(0), v(0))."""
        return self.rows[:, 30:48].reshape(-1, 6, 3).swapaxes(1, 2)

    @property
    def action(self) -> Array:
        return self.rows[:, 48]

    @property
    def excess_action(self) -> Array:
        return self.rows[:, 49]

    @property
    def time(self) -> Array:
        return self.rows[:, 50]


def passes_caustic(phi_rv: Array) -> bool:
    """Whether dx/dv0 is singular between two of these samples of it, which follow the departure in order.

    There it turns a direction round. The determinant would miss two that turn at once.
    """
    with np.errstate(all="ignore"):
        steps = np.linalg.pinv(np.nan_to_num(phi_rv[:-1])) @ np.nan_to_num(phi_rv[1:])
    return bool(np.linalg.det(phi_rv[0]) <= 0 or (np.linalg.eigvals(steps).real <= 0).any())


def coast(
    potential: Potential, states: States, duration_s: float | Array, step_share: float = _STEP
) -> tuple[States, Array]:
    """The states after a flight forward or backward in time, and each neighbour's closest approaches.

    Those are a row with its least distance from the centre, and then from each third body. The error falls as the tenth
    power of `step_share`.
    """
    rows = np.array(states.rows, order="C")
    return _flown("coast", potential, rows, np.full(len(rows), duration_s, dtype=float), step_share)


def coast_through(
    potential: Potential, first: States, times_s: Array, step_share: float = _STEP
) -> tuple[States, Array]:
    """One arc's states at each of these times in turn, and its closest approaches on the way to each."""
    rows = np.repeat(first.rows, len(times_s), axis=0)
    return _flown("coast_on", potential, rows, np.diff(times_s, prepend=first.time), step_share)


def _flown(kernel: str, potential: Potential, rows: Array, durations: Array, step_share: float) -> tuple[States, Array]:
    lowest = np.empty((len(rows), 1 + (len(potential.bodies.names) if potential.bodies else 0)))
    with _equatorial(potential, rows[:, :48]):
        kernels.call(kernel, potential.packed, step_share, len(rows), durations, rows, lowest)
    return States(rows), lowest


def coast_swarm(
    potential: Potential,
    reference: Array,
    duration_s: float,
    offsets_km: Array,
    rates_km_s: Array,
    action: bool = False,
) -> tuple[Array, Array, Array]:
    """Fly offsets of shape (n, 3) beside the arc that leaves with the position, velocity and time in `reference`.

    Returns the last offsets, their rates, and the excess actions if `action` asks for them. It carries no transition
    matrix, and is some thirty times as fast as `coast`. Its relative error is about 1e-9.
    """
    rows = np.empty((len(offsets_km), 7))
    rows[:, :3], rows[:, 3:6] = offsets_km, rates_km_s
    constants = potential.packed, 0.6, reference[6], duration_s, action
    reference = np.array([reference[:6]])
    with _equatorial(potential, rows[:, :6], reference):
        kernels.call("coast_swarm", *constants, reference, len(rows), rows)
    return rows[:, :3], rows[:, 3:6], rows[:, 6]


@contextmanager
def _equatorial(potential: Potential, *tables: Array) -> Iterator[None]:
    """Turn the vectors in these tables' rows into axes whose z is the pole, as the kernels need, and back
    afterwards."""

    def turn(matrix: Array) -> None:
        for table in tables:
            table[:] = (table.reshape(-1, 3) @ matrix).reshape(table.shape)

    if (axes := potential.gravity.equatorial_axes) is not None:
        turn(axes.T)
    yield
    if axes is not None:
        turn(axes)
