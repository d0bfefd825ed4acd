"""The traits of a stored bridge. Files before format version 3 do not state them, and imply them by their engine."""

import json

import h5py

from lambert_hpc.storage.layout import Traits


def traits_of(group: h5py.Group) -> Traits:
    """Raises KeyError if the group lacks an attribute that its version should have."""
    if (version := group.attrs["format_version"]) >= 3:
        return Traits(*(group.attrs[name] for name in Traits._fields))
    if json.loads(group["summary"][()])["method"] == "pde":
        return Traits("soft" if version == 1 else "sharp", "snapshots", "grid")
    return Traits("none", "snapshots", "particles")
