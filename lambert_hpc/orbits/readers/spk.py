"""An SPK file as orbits, one for each segment. An object is known by its NAIF id."""

from dataclasses import dataclass
from pathlib import Path

from jplephem.names import target_names

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits import spk
from lambert_hpc.orbits.epoch import FIRST_DAY, LAST_DAY, Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import Frame
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import OrbitState

_EARLIEST, _LATEST = Epoch(FIRST_DAY, 0.0, "TDB"), Epoch(LAST_DAY, 0.0, "TDB")


def read(path: Path) -> list[Orbit]:
    with spk.segments_in(path) as segments:
        if not segments:
            raise InputError("has no segments")
        return [_SegmentOrbit.of(path, number, segment) for number, segment in enumerate(segments)]


@dataclass(frozen=True)
class _SegmentOrbit(Orbit):
    label: Label
    path: Path
    number: int
    ends: tuple[Epoch, Epoch]
    precedence: tuple[int, int]  # type: ignore[misc]

    @classmethod
    def of(cls, path: Path, number: int, segment: spk.Segment) -> "_SegmentOrbit":
        label = Label(target_names.get(segment.target, ""), str(segment.target), centre=Field(str(segment.center), 0))
        first, last = (
            min(max(spk.epoch_at(time), _EARLIEST), _LATEST) for time in (segment.start_second, segment.end_second)
        )
        return cls(label, path, number, (first, last), (segment.target, number))

    @property
    def span(self) -> tuple[Epoch, Epoch]:
        return self.ends

    def state(self, epoch: Epoch, gravity: Gravity, with_covariance: bool) -> tuple[OrbitState, None]:
        with spk.segments_in(self.path) as segments:
            segment = segments[self.number]
            frame = Frame(spk.frame_of(segment), epoch)
            seconds = spk.seconds_of(epoch).clip(segment.start_second, segment.end_second)
            position_km, velocity_km_s = spk.states(segment, seconds).reshape(2, 3)
        return OrbitState(str(self.label), epoch, frame, position_km, velocity_km_s), None
