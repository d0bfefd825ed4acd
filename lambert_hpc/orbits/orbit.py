"""What every reader returns: the orbit of one object, which gives its state at an epoch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import EARTH
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.state import Covariance, Interpolated, OrbitState

MOST_MESSAGES = 200_000
"""The most messages in one file. The public catalogue has about a sixth as many objects."""


def check_count(messages: int) -> None:
    """Refuse a file of too many messages, tables or element sets."""
    if messages > MOST_MESSAGES:
        raise InputError(f"has more than the limit of {MOST_MESSAGES:,} messages or element sets")


@dataclass(frozen=True)
class Label:
    """Which object an orbit belongs to, and where in its file it stands."""

    name: str = ""
    number: str = ""
    """The catalogue number."""
    designator: str = ""
    """The international designator, such as 2027-900A."""
    centre: Field = EARTH
    message: int = 1
    role: str = ""
    """OBJECT1 or OBJECT2, in a conjunction."""

    @property
    def identity(self) -> Hashable:
        """A key that is equal for orbits of one object. A catalogue number outlasts a change of name."""
        return self.role, self.number.lstrip("0") or (self.name.upper(), self.designator.upper())

    def __str__(self) -> str:
        return "".join(filter(str.isprintable, (self.name or self.number or self.designator or "the object")[:60]))


class Orbit(ABC):
    """The orbit of one object. Its text is judged only when it is used, so one faulty entry spoils no catalogue."""

    label: Label
    precedence: tuple[Hashable, int] | None = None
    """A group and a rank. Where orbits of one message and one group overlap, that of the highest rank holds."""

    @property
    @abstractmethod
    def span(self) -> tuple[Epoch, Epoch]:
        """The first and last epochs that the file gives, in its own time system. They may be the same."""

    @abstractmethod
    def state(self, epoch: Epoch, gravity: Gravity, with_covariance: bool) -> tuple[OrbitState, Interpolated | None]:
        """The state at an epoch that the orbit covers, and how it was found if it is interpolated."""

    def covers(self, epoch: Epoch) -> bool:
        """Whether the orbit has a state at this epoch."""
        first, last = self.span
        return first.compare(epoch) <= 0 <= last.compare(epoch)


@dataclass(frozen=True)
class SingleState(Orbit):
    """An orbit that its file gives at one epoch only. It is not propagated to others."""

    label: Label
    read_state: Callable[[], OrbitState]
    read_covariance: Callable[[], Covariance | None]

    @cached_property
    def span(self) -> tuple[Epoch, Epoch]:
        epoch = self.read_state().epoch
        return epoch, epoch

    def state(self, epoch: Epoch, gravity: Gravity, with_covariance: bool) -> tuple[OrbitState, None]:
        return replace(self.read_state(), covariance=self.read_covariance() if with_covariance else None), None
