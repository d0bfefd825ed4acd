"""The centre that an orbit file names, which must be the scenario's body."""

import re

from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.field import Field
from lambert_hpc.validate import shown

EARTH = Field("EARTH", 0)
"""The centre of a file that names none."""

_NAMES = {
    "Earth": (399, "EARTH"),
    "Moon": (301, "MOON|LUNA"),
    "Mars": (499, "MARS"),
    "Sun": (10, "SUN|SOL"),
    "Mars barycentre": (4, "MARS BARYCENT(ER|RE)"),
    "Earth-Moon barycentre": (3, "EARTH( MOON)? BARYCENT(ER|RE)|EMB"),
    "solar system barycentre": (0, "SOLAR SYSTEM BARYCENT(ER|RE)|SSB"),
}
"""The NAIF id and the names of each centre. Horizons writes both, as in "Moon (301)"."""
_APART = {
    "Earth-Moon barycentre": "about 4700 km from the Earth's centre",
    "solar system barycentre": "up to 1.5 million km from the Sun's centre",
}


def body_at(centre: Field) -> str | None:
    """The body at this centre, or None if the solver has none there."""
    name = _known(centre)
    return "Mars" if name == "Mars barycentre" else name if name in BODIES else None


def check_centre(centre: Field, body: str | None = None) -> str:
    """The body at a file's centre. A centre that has no body, or another than the one given, is refused."""
    name, found = _known(centre), body_at(centre)
    if found and body in (found, None):
        return found
    stated = "names no centre, which means the Earth" if centre is EARTH else f"the centre is {shown(centre.text)}"
    if found and body:
        advice = f'set body = "{found}" under [gravity], or export the orbit about {BODIES[body].title}'
    elif name in _APART:
        advice = f"that barycentre is {_APART[name]}, so export the orbit about the body itself"
    else:
        advice = f"export the orbit about one of {', '.join(BODIES)}, and name that as body under [gravity]"
    against = f", and the scenario's body is {BODIES[body].title}" if body else ""
    raise InputError(f"{centre.place}{stated}{against}: {advice}")


def centre_remarks(centre: Field) -> tuple[str, ...]:
    """A remark if the centre is only close to its body's, or else none."""
    if _known(centre) == "Mars barycentre":
        return ("the barycentre of Mars is taken as its centre, which is within 0.3 m of it",)
    return ()


def check_own_mu(gravity: Gravity) -> None:
    """Refuse an orbit file under a gravity whose mu is that of another body than the one named."""
    if gravity.is_foreign:
        raise InputError(
            f"is an orbit file, which is read only about one of {', '.join(BODIES)} with that body's own "
            f"mu, and mu_km3_s2 = {gravity.mu_km3_s2:g} is not that of {BODIES[gravity.body].title}: "
            "name the file's centre as body under [gravity] and remove mu_km3_s2, or give mean_km instead"
        )


def _known(centre: Field) -> str | None:
    text = " ".join(re.split(r"[-_\s]+", centre.text.upper().strip('" ')))
    for name, (number, spellings) in _NAMES.items():
        if re.fullmatch(rf"{number}|({spellings})( ?\({number}\))?", text):
            return name
    return None
