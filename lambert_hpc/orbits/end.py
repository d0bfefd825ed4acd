"""An orbit file as an end of a transfer."""

import datetime
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import check_centre
from lambert_hpc.orbits.choose import Due, choose_state
from lambert_hpc.orbits.conversion import Converted, converted
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.formats import Format, identify
from lambert_hpc.orbits.frames import INERTIAL, EarthOrientation, Frame, name_about
from lambert_hpc.orbits.orbit import Orbit
from lambert_hpc.orbits.state import OrbitState


def read_orbit(
    path: str | os.PathLike[str],
    *,
    epoch: str | datetime.date | Epoch | None = None,
    object: str | int | None = None,
    message: int | None = None,
    sigma_km: ArrayLike | None = None,
    covariance_km2: ArrayLike | None = None,
    covariance_frame: str | None = None,
    velocity_km_s: ArrayLike | None = None,
) -> "OrbitEnd":
    """The state in an orbit file, as an end for a `Scenario` or a `Waypoint`. Raises InputError for any fault.

    The options are the keys beside `file` in a scenario file. `epoch` is a date in the file's own time system, or an
    instant in any, such as `start.epoch.after(1800)`. The call starts no MPI, and any rank may make it alone.
    """
    options = {
        "epoch": epoch,
        "object": object,
        "message": message,
        "sigma_km": sigma_km,
        "covariance_km2": covariance_km2,
        "covariance_frame": covariance_frame,
        "velocity_km_s": velocity_km_s,
    }
    with validate.at(path := Path(path)):
        found, text = identify(path)
        if found is None:
            raise InputError("is in none of the formats of orbit files")
        return OrbitFile(path, found, text).end({key: value for key, value in options.items() if value is not None})


class OrbitEnd(Gaussian):
    """The Gaussian position of an object about `centre` at `epoch`, with the `velocity_km_s` of its orbit.

    The mean, the covariance and the velocity are in `frame`, which is the file's own if that is inertial, and otherwise
    GCRF. A `Scenario` converts the file's `state` to its own frame and centre, so ends of different ones never mix.
    """

    def __init__(self, path: Path, state: OrbitState, centre: Field, velocity_km_s: ArrayLike | None = None) -> None:
        self.path, self.state, self.centre, self.epoch = path, state, check_centre(centre), state.epoch
        self.body = self.centre.body
        self.given_velocity_km_s = None if velocity_km_s is None else validate.vector("velocity_km_s", velocity_km_s)
        own = state.frame if state.frame.name in INERTIAL else Frame("GCRF", state.epoch)
        gaussian, velocity, self.notes, self.warnings = self.in_frame(own, EarthOrientation())
        super().__init__(gaussian.mean_km, gaussian.covariance_km2)
        self.frame = name_about(self.body, own)
        self.velocity_km_s = velocity if self.given_velocity_km_s is None else self.given_velocity_km_s
        self.motion = gaussian.motion.about(self.velocity_km_s)

    def in_frame(self, frame: Frame, earth: EarthOrientation) -> Converted:
        """The file's state in an inertial frame."""
        return converted(self.state, self.body, frame, earth)

    def __repr__(self) -> str:
        return f"<OrbitEnd: {self.state.name} at {self.epoch}, in {self.frame}, {validate.sigmas(self.covariance_km2)}>"


class OrbitFile:
    """A file of a known format, which is parsed once for any number of ends."""

    def __init__(self, path: Path, found: Format, text: str) -> None:
        self._path, self._format, self._text = path, found, text

    @cached_property
    def _orbits(self) -> list[Orbit]:
        return self._format.read_orbits(self._text, self._path)

    def end(self, options: Mapping[str, Any], due: Due | None = None) -> OrbitEnd:
        """The end that the options of `read_orbit` choose."""
        try:
            state, centre = choose_state(self._orbits, options, due)
        except InputError as error:
            raise InputError(f"{error} (read as {self._format.name})") from None
        return OrbitEnd(self._path, state, centre, options.get("velocity_km_s"))
