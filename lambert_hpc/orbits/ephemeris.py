"""A table of states, whatever format it came in, and its state at any epoch."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits import covariance, interpolation
from lambert_hpc.orbits.body import inertial_vector
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.frames import NO_EARTH_DATA, Frame, check_frame
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import Covariance, Interpolated, OrbitState

HIGHEST_DEGREE = 15
"""The highest degree of a file's polynomial that is followed. Higher ones amplify the rounding of its states."""

_SHORTEST_NEIGHBOUR = 1 / 3
"""The shortest step that is used, as a share of the epoch's own. Over a shorter one, rounding passes for a force."""
_MOST_ROWS_SEARCHED = 2000
"""The rows that are searched for such a step on each side, which bounds the time spent on a gap in a dense table."""

Value = TypeVar("Value")


@dataclass(frozen=True)
class Series(Generic[Value]):
    """Rows in the order of time, and how to read one. Only the rows near an epoch are ever read."""

    rows: Sequence[Any]
    read_epoch: Callable[[Any], Epoch]
    read_value: Callable[[Any], Value]

    def epoch(self, index: int) -> Epoch:
        return self.read_epoch(self.rows[index])

    def value(self, index: int) -> Value:
        return self.read_value(self.rows[index])

    def at(self, epoch: Epoch) -> range:
        """The rows at an epoch. If there are none, the range is empty and starts at the first row after it."""

        def side(row: Any) -> int:
            return self.read_epoch(row).compare(epoch)

        return range(bisect_left(self.rows, 0, key=side), bisect_right(self.rows, 0, key=side))


@dataclass(frozen=True)
class Ephemeris(Orbit):
    """States in km and km/s. A repeated epoch marks a burn, which no interpolation crosses. The later row holds."""

    label: Label
    frame: Callable[[Epoch], Frame]
    states: Series[Array]
    """The vectors of position and velocity, from rows of type Field."""
    covariances: Callable[[], Series[Covariance] | None] = lambda: None
    usable: Callable[[], Sequence[Epoch | None]] = lambda: (None, None)
    """A start and a stop that narrow the span."""
    polynomial: Callable[[], tuple[bool, int]] | None = None
    """Whether the file prescribes Hermite's polynomial or Lagrange's, and through how many states."""
    remarks: tuple[str, ...] = ()
    precedence: tuple[Hashable, int] | None = field(default=None, kw_only=True)

    @cached_property
    def span(self) -> tuple[Epoch, Epoch]:
        if not self.states.rows:
            raise InputError(f"{self.label.centre.place}the ephemeris of {self.label} has no states")
        first, last = self.states.epoch(0), self.states.epoch(-1)
        if last < first:
            raise InputError(f"{self.states.rows[-1].place}the states' epochs must increase")
        start, stop = self.usable()
        return max(first, start or first), min(last, stop or last)

    def state(self, epoch: Epoch, gravity: Gravity, with_covariance: bool) -> tuple[OrbitState, Interpolated | None]:
        check_frame("the states' frame", self.frame(epoch).name, gravity.body)
        state, interpolated = self._bare_state(epoch, gravity)
        state = replace(state, remarks=self.remarks)
        if with_covariance and (covariances := self.covariances()) and covariances.rows:
            state = self._with_covariance(state, covariances, gravity)
        return state, interpolated

    def _bare_state(
        self, epoch: Epoch, gravity: Gravity, before_burn: bool = False
    ) -> tuple[OrbitState, Interpolated | None]:
        """The state at an epoch, without a covariance, and how it was found if it is interpolated."""
        rows = self.states.at(epoch)
        self._check_order(rows.start)
        if rows:
            return self._make_state(epoch, self.states.value(rows[0 if before_burn else -1])), None
        if not 0 < rows.start < len(self.states.rows):
            raise InputError(f"the states do not surround {epoch}")
        return self._interpolated(epoch, rows.start, gravity)

    def _make_state(self, epoch: Epoch, vector: Array) -> OrbitState:
        return OrbitState(str(self.label), epoch, self.frame(epoch), vector[:3], vector[3:])

    def _check_order(self, index: int) -> None:
        """Refuse epochs out of order among the rows that an interpolation at this row could use."""
        near = self.states.rows[max(index - HIGHEST_DEGREE - 1, 0) : index + HIGHEST_DEGREE + 1]
        for (earlier, _), (later, row) in pairwise((self.states.read_epoch(row), row) for row in near):
            if later.compare(earlier) < 0:
                raise InputError(f"{row.place}the states' epochs must increase")

    def _outward(self, index: int, direction: int, epoch: Epoch) -> Iterator[tuple[float, int]]:
        """The times from an epoch and the indices of the rows from one onward, as far as the next burn."""
        previous = None
        while 0 <= index < len(self.states.rows):
            current = self.states.epoch(index)
            if previous and current.compare(previous) != direction:
                return
            yield current.seconds_since(epoch), index
            previous, index = current, index + direction

    def _nodes(self, epoch: Epoch, after: int) -> list[tuple[float, int]]:
        """The two rows round an epoch and up to two more on each side, not much closer together than those."""
        step_s, nodes = self.states.epoch(after).seconds_since(self.states.epoch(after - 1)), []
        for start, direction in ((after - 1, -1), (after, 1)):
            side: list[tuple[float, int]] = []
            for time, index in islice(self._outward(start, direction, epoch), _MOST_ROWS_SEARCHED):
                if not side or abs(time - side[-1][0]) >= _SHORTEST_NEIGHBOUR * step_s:
                    side.append((time, index))
                if len(side) == 3:
                    break
            nodes += side
        return sorted(nodes)

    def _interpolated(self, epoch: Epoch, after: int, gravity: Gravity) -> tuple[OrbitState, Interpolated]:
        """The state at an epoch that lies between the row `after` and the one before it."""
        nodes, own, inertial = self._nodes(epoch, after), self.frame(epoch), Frame.equatorial(gravity.body, epoch)
        states = [self._make_state(self.states.epoch(index), self.states.value(index)) for _, index in nodes]
        vectors = np.array([inertial_vector(state, inertial) for state in states])
        estimate = interpolation.interpolate(np.array([time for time, _ in nodes]), vectors, gravity)
        step = f"the states at {self.states.epoch(after - 1)} and {self.states.epoch(after)}"
        if not np.isfinite(estimate.size_km):
            raise InputError(f"cannot be interpolated at {epoch}: {step} do not lie on an orbit")
        back = inertial.rotation_to(own, NO_EARTH_DATA)
        position, velocity = estimate.vector.reshape(2, 3) @ back.T
        vector = np.concatenate([position, velocity - own.inertial_velocity(position, np.zeros(3), NO_EARTH_DATA)])
        terms, method = estimate.error_km @ back.T, "along the orbit"
        cause = f"{step} are too far apart or too coarsely rounded, or a burn lies between them"
        if estimate.burn:
            moment, size = estimate.burn
            cause = f"a burn of {1e3 * size:.3g} m/s and unknown duration lies between {step}"
            method += f", taking a burn of {1e3 * size:.3g} m/s near {epoch.after(round(moment, 1))} as an impulse"
        prescribed = self._by_polynomial(epoch, after, *self.polynomial()) if self.polynomial else None
        return self._make_state(epoch, vector), Interpolated(method, terms, cause, prescribed)

    def _by_polynomial(self, epoch: Epoch, after: int, hermite: bool, count: int) -> tuple[str, Array]:
        """The name of the polynomial through the `count` nearest states, and its state vector at the epoch."""
        sides = (self._outward(after - 1, -1, epoch), self._outward(after, 1, epoch))
        near = sorted(node for side in sides for node in islice(side, count))
        nodes = sorted(near, key=lambda node: abs(node[0]))[:count]
        times, vectors = np.array([time for time, _ in nodes]), np.array([self.states.value(i) for _, i in nodes])
        name = f"{'Hermite' if hermite else 'Lagrange'}'s polynomial through {len(nodes)} states"
        return name, interpolation.polynomial(times, vectors, hermite)

    def _with_covariance(self, state: OrbitState, covariances: Series[Covariance], gravity: Gravity) -> OrbitState:
        """The state with the covariance that is tabulated at its epoch, or else one inferred from its neighbours."""
        rows = covariances.at(state.epoch)
        if rows:
            return replace(state, covariance=covariances.value(rows[-1]))

        def neighbours(*indices: int) -> list[covariance.Neighbour]:
            found = []
            for index in (index for index in indices if 0 <= index < len(covariances.rows)):
                epoch = covariances.epoch(index)
                if self.states.epoch(0).compare(epoch) <= 0 <= self.states.epoch(-1).compare(epoch):
                    there, _ = self._bare_state(epoch, gravity, before_burn=epoch > state.epoch)
                    there = replace(there, covariance=covariances.value(index)).about(gravity.body)
                    beyond_burn = self._has_burn(*sorted([epoch, state.epoch]))
                    found.append(covariance.Neighbour(there, epoch.seconds_since(state.epoch), beyond_burn))
            return found

        before, after = neighbours(rows.start - 1), neighbours(rows.start)
        if not (before or after):
            raise InputError("has no covariance within the span of its states: give sigma_km beside file")
        if not (before and after) or before[0].beyond_burn or after[0].beyond_burn:
            before, after = before + neighbours(rows.start - 2), after + neighbours(rows.start + 1)
        return covariance.with_covariance(state, before, after, gravity)

    def _has_burn(self, first: Epoch, last: Epoch) -> bool:
        """Whether an epoch is repeated strictly between two."""
        epochs = map(self.states.epoch, range(self.states.at(first).stop, self.states.at(last).start))
        return any(later.compare(earlier) == 0 for earlier, later in pairwise(epochs))
