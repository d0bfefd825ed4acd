"""Where the Sun, the planets and the Moon are, by JPL's DE421 or by the user's own SPK file."""

from collections.abc import Sequence
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.errors import InputError
from lambert_hpc.orbits import spk
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.frames import NO_EARTH_DATA, Frame
from lambert_hpc.validate import at

BUILT_IN = "DE421"

_DEEPEST = 8
"""The longest chain of centres. A moon's is two long, and a damaged file's may have no end."""


class Planets:
    """An ephemeris, whose objects are known by their NAIF ids. DE421 supplies those that the user's file lacks.

    A planet that neither has is taken at the barycentre of its moons.
    """

    def __init__(self, path: str | None = None) -> None:
        self.name = Path(path).name if path else BUILT_IN
        self._paths = [*([Path(path)] if path else []), Path(str(files("skyfield_data") / "data" / "de421.bsp"))]
        self._homes: dict[int, Path] = {}
        for own in reversed(self._paths):
            with at(own), spk.segments_in(own) as segments:
                self._homes |= {segment.target: own for segment in segments}

    def states(self, number: int, origin: int, epoch: Epoch) -> Array:
        """One object's position and velocity about another in the ICRF, as two rows."""
        seconds = spk.seconds_of(epoch)
        return (self._about_barycentre(number, seconds) - self._about_barycentre(origin, seconds)).reshape(2, 3)

    def positions(self, numbers: Sequence[int], origin: int, epoch: Epoch, later_s: Array) -> Array:
        """The positions of several objects, with the shape (times, objects, 3)."""
        seconds = spk.seconds_of(epoch, later_s)
        own, *others = (self._about_barycentre(number, seconds)[:, :3] for number in (origin, *numbers))
        return np.stack(others, axis=1) - own[:, None]

    def doubt_km(self, number: int) -> float:
        """How far an object may be from where `states` puts it, because its barycentre stands in."""
        return max(body.wobble_km * (body.number == number and number not in self._homes) for body in BODIES.values())

    def _about_barycentre(self, number: int, seconds: Array, depth: int = 0) -> Array:
        found, pending = np.zeros((len(seconds), 6)), np.ones(len(seconds), dtype=bool)
        if number not in self._homes and number % 100 == 99:
            number //= 100
        if not number:
            return found
        if number not in self._homes or depth > _DEEPEST:
            raise InputError(f"the ephemeris {self.name} does not place the object {number} in the solar system")
        centres = []
        with ExitStack() as stack:
            built_in = (path := self._homes[number]) == self._paths[-1]
            stack.enter_context(at(f"the ephemeris {BUILT_IN}" if built_in else path))
            own = [segment for segment in stack.enter_context(spk.segments_in(path)) if segment.target == number]
            for segment in reversed(own):
                if (held := pending & (segment.start_second <= seconds) & (seconds <= segment.end_second)).any():
                    axes = Frame(spk.frame_of(segment), spk.epoch_at(0)).from_gcrf(NO_EARTH_DATA)
                    found[held] = (spk.states(segment, seconds[held]).reshape(-1, 3) @ axes).reshape(-1, 6)
                    centres.append((segment.center, held))
                    pending = pending & ~held
            if pending.any():
                date = spk.epoch_at(seconds[pending][0]).date[:10]
                raise InputError(f"does not cover {date}: name an SPK file that does as ephemeris under [gravity]")
        for centre, held in centres:
            found[held] += self._about_barycentre(centre, seconds[held], depth + 1)
        return found
