"""The centre that an orbit file names: a body, or a barycentre."""

import re
from typing import NamedTuple

from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.field import Field
from lambert_hpc.validate import shown

EARTH = Field("EARTH", 0)
"""The centre of a file that names none."""


class Centre(NamedTuple):
    title: str
    number: int
    """NAIF's id."""
    body: str
    """The body that lies at this centre, or nearest to it."""


_BARYCENTRE = " BARYCENT(ER|RE)"
_OTHER_NAMES = {"Moon": "|LUNA", "Sun": "|SOL"}
_CENTRES = {
    **{name.upper() + _OTHER_NAMES.get(name, ""): Centre(own.title, own.number, name) for name, own in BODIES.items()},
    **{
        name.upper() + _BARYCENTRE: Centre(f"the barycentre of {own.title}", own.number // 100, name)
        for name, own in BODIES.items()
        if name not in ("Earth", "Moon", "Sun")
    },
    f"EARTH( MOON)?{_BARYCENTRE}|EMB": Centre("the Earth-Moon barycentre", 3, "Earth"),
    f"SOLAR SYSTEM{_BARYCENTRE}|SSB": Centre("the solar system's barycentre", 0, "Sun"),
}
"""Each centre by its spellings. A file may give the id instead, and Horizons writes both, as in "Moon (301)"."""


def centre_at(stated: Field) -> Centre | None:
    """The centre with this name or id, if it is known."""
    text = " ".join(re.split(r"[_\s]+|(?<=\w)-", stated.text.upper().strip('" ')))
    for spellings, centre in _CENTRES.items():
        if re.fullmatch(rf"{centre.number}|({spellings})( ?\({centre.number}\))?", text):
            return centre
    return None


def body_at(stated: Field) -> str | None:
    """The body whose centre this is, which a barycentre is not."""
    centre = centre_at(stated)
    return centre.body if centre and centre.number == BODIES[centre.body].number else None


def check_centre(stated: Field) -> Centre:
    if centre := centre_at(stated):
        return centre
    raise InputError(
        f"{stated.place}the centre is {shown(stated.text)}: export the orbit about one of {', '.join(BODIES)}, "
        "or about a barycentre"
    )


def check_own_mu(gravity: Gravity) -> None:
    """Refuse an orbit file or a planet under a gravity that has no place in the solar system."""
    if gravity.body not in BODIES:
        raise InputError(f'is placed about a body, and body is "{gravity.body}": name one, or give mean_km instead')
    if gravity.is_foreign:
        raise InputError(
            f"is placed only about one of {', '.join(BODIES)} with that body's own "
            f"mu, and mu_km3_s2 = {gravity.mu_km3_s2:g} is not that of {BODIES[gravity.body].title}: "
            "name the centre as body under [gravity] and remove mu_km3_s2, or give mean_km instead"
        )
