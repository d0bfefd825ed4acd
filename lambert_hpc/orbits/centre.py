"""The centre that an orbit file names, which must be the scenario's body."""

import re

from lambert_hpc.dynamics.bodies import BODIES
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


def check_centre(centre: Field, body: str) -> tuple[str, ...]:
    """Refuse any centre but the body's, and return what the user should know about one that passes."""
    name, found = _known(centre), body_at(centre)
    if found == body:
        return ("the barycentre of Mars is taken as its centre, which is within 0.3 m of it",) if name != body else ()
    stated = "names no centre, which means the Earth" if centre is EARTH else f"the centre is {shown(centre.text)}"
    if found:
        advice = f'set body = "{found}" under [gravity], or export the orbit about {BODIES[body].title}'
    elif name in _APART:
        advice = f"that barycentre is {_APART[name]}, so export the orbit about the body itself"
    else:
        advice = f"export the orbit about one of {', '.join(BODIES)}, and name that as body under [gravity]"
    raise InputError(f"{centre.place}{stated}, and the scenario's body is {BODIES[body].title}: {advice}")


def _known(centre: Field) -> str | None:
    text = " ".join(re.split(r"[-_\s]+", centre.text.upper().strip('" ')))
    for name, (number, spellings) in _NAMES.items():
        if re.fullmatch(rf"{number}|({spellings})( ?\({number}\))?", text):
            return name
    return None
