"""Which columns of a table of samples hold what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lambert_hpc.arrays import Array
from lambert_hpc.density_files.stated import KM_PER_UNIT, bare, other_unit, speed_unit_in, unit_in
from lambert_hpc.errors import InputError
from lambert_hpc.validate import shown

MOST_SAMPLES = 5_000_000
"""The most samples in a file. Every rank holds them all, which at this number takes 160 MB with their weights."""
NAME_THEM = 'Name the columns x, y, z and weight in a header, or in order with columns = ["x", "y", "z", "weight"]'

_POSITION = re.compile(r"(?:r|pos|position)?([xyz])(?:km|m)?")
_VELOCITY = re.compile(r"(?:(?:v|vel|velocity)([xyz])|([xyz])(?:dot|vel|velocity))(?:k?mp?s)?")
_VELOCITIES = "vx", "vy", "vz"
_WEIGHT = ("w", "wt", "weight", "weights", "prob", "probability")


@dataclass(frozen=True)
class Columns:
    """The places of x, y, z, any weight and any vx, vy, vz, and the positions' units where their names give them."""

    places: list[int]
    units: list[str]
    ignored: list[str]
    titles: list[str]
    """What x, y and z are called, by the file if it names them."""
    velocity_titles: list[str]
    """All that each of vx, vy and vz is called, or nothing if there are no such columns."""

    @property
    def weight_places(self) -> list[int]:
        return self.places[3 : len(self.places) - len(self.velocity_titles)]

    @property
    def velocity_places(self) -> list[int]:
        return self.places[len(self.places) - len(self.velocity_titles) :]

    @classmethod
    def named(cls, names: Sequence[str]) -> "Columns | None":
        """The columns with these names, or None without x, y and z. Case, spaces and punctuation do not count.

        Names with a frame, or with a unit other than km or m, serve only where there are no plainer ones.
        """
        for plain in (str.lower, bare):
            if {"x", "y", "z"} <= set(roles := [_role(plain(name)) for name in names]):
                break
        else:
            return None
        for role in ("x", "y", "z", "weight"):
            if len(rivals := [name for name, other in zip(names, roles, strict=True) if other == role]) > 1:
                raise InputError(f"the columns {shown(rivals)} could each be {role}. {NAME_THEM}")
        places = [roles.index(role) for role in ("x", "y", "z", "weight") if role in roles]
        titles = [names[place] for place in places[:3]]
        rates = [_velocity_role(bare(name)) for name in names]
        moving = [rates.index(role) for role in _VELOCITIES] if all(rates.count(r) == 1 for r in _VELOCITIES) else []
        ignored = [name for place, name in enumerate(names) if name and place not in places + moving]
        return cls(places + moving, list(map(unit_in, titles)), ignored, titles, [names[place] for place in moving])

    @classmethod
    def given(cls, names: object, width: int) -> "Columns":
        """The columns by the scenario's key `columns`, which names every one in order."""
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f'columns must be a list of names such as ["x", "y", "z"], not {shown(names)}')
        if len(names) != width:
            raise InputError(f'has {width} columns, but the key columns names {len(names)}; write "" for one to skip')
        if (columns := cls.named(names)) is None:
            raise InputError(f"columns must include x, y and z, not only {shown(names)}")
        return columns

    def titled(self, names: Sequence[str]) -> "Columns":
        """These columns with the titles that the file itself gives them, and with any units in those."""
        titles = [names[place] for place in self.places[:3]]
        titled = replace(self.with_units(titles), titles=titles)
        return titled.with_velocity_units([names[place] for place in self.velocity_places])

    def with_velocity_units(self, titles: Sequence[str]) -> "Columns":
        """These columns with more words on vx, vy and vz, which count where no unit is known yet."""
        pairs = zip(self.velocity_titles, titles, strict=True)
        return replace(self, velocity_titles=[own if speed_unit_in(own) else other for own, other in pairs])

    def with_units(self, titles: Sequence[str]) -> "Columns":
        """These columns with the units in the titles of x, y and z. A known unit overrides an unknown one."""
        units = []
        for own, stated in zip(self.units, map(unit_in, titles), strict=True):
            if own != stated and {own, stated} <= KM_PER_UNIT.keys():
                raise InputError(f"the file gives the unit {stated} to a column that is also named as {own}")
            units.append(own if own in KM_PER_UNIT else stated or own)
        return replace(self, units=units)

    def split(self, values: Array, caption: str = "") -> "Samples":
        """The samples in an array that holds just these columns, in the order of `places`.

        The caption is what the file says beside its table.
        """
        if unknown := [unit for unit in self.units if unit and unit not in KM_PER_UNIT]:
            raise InputError(
                f"has positions in {shown(unknown[0])}, which is none of the units {', '.join(KM_PER_UNIT)}: "
                f"convert them, or say which is meant {_name_unit('km')}"
            )
        if not any(self.units) and (unit := other_unit(caption)):
            raise InputError(
                f"speaks of the unit {shown(unit)}, and x, y and z have none of their own: "
                f"say which is meant {_name_unit(unit if unit in KM_PER_UNIT else 'km')}"
            )
        converted = " and ".join(sorted(set(self.units) - {"", "km"}))
        if converted and "" in self.units:
            raise InputError(f"gives {converted} for some of x, y and z, and no unit for the others")
        points = values[:, :3] * [KM_PER_UNIT[unit or "km"] for unit in self.units]
        remarks = [f"positions converted from {converted} to km"] if converted else []
        roles, warnings = [_role(bare(title)) for title in self.titles], []
        if any(role not in ("", axis) for role, axis in zip(roles, "xyz", strict=True)):
            warnings += [f"the key columns takes as x, y and z what the file calls {shown(self.titles)}"]
        elif not all(roles):
            remarks += [f"x, y and z are the columns {shown(self.titles)}, taken to be in {converted or 'km'}"]
        remarks += [f"columns not used: {', '.join(map(shown, self.ignored[:12]))}"] if self.ignored else []
        velocities = None
        if self.velocity_titles:
            units = [
                speed_unit_in(title) or own or "km" for title, own in zip(self.velocity_titles, self.units, strict=True)
            ]
            if unknown := [unit for unit in units if unit not in KM_PER_UNIT]:
                raise InputError(f"has velocities in {shown(unknown[0])}: convert them to km/s or m/s")
            velocities = values[:, -3:] * [KM_PER_UNIT[unit] for unit in units]
            remarks += [f"vx, vy and vz, in {units[0]}/s, are the velocities of the samples' orbits"]
        return Samples(
            points,
            values[:, 3] if self.weight_places else None,
            velocities,
            remarks,
            warnings,
            "\n".join([caption, *self.titles]),
        )


@dataclass(frozen=True)
class Samples:
    """Positions of shape (n, 3), any weights and velocities, and what the user is told of how they were read."""

    points_km: Array
    weights: Array | None
    velocities_km_s: Array | None
    remarks: list[str]
    warnings: list[str]
    caption: str
    """The file's own words about the positions."""


def _role(name: str) -> str:
    """What a column of this name holds: x, y, z or weight, or else an empty string."""
    word = re.sub(r"[\W_]", "", name)
    return match[1] if (match := _POSITION.fullmatch(word)) else "weight" if word in _WEIGHT else ""


def _velocity_role(name: str) -> str:
    match = _VELOCITY.fullmatch(re.sub(r"[\W_]", "", name))
    return f"v{match[1] or match[2]}" if match else ""


def _name_unit(unit: str) -> str:
    return f'in the header, or with columns = ["x_{unit}", "y_{unit}", "z_{unit}"]'
