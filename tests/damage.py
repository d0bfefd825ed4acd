"""Ways to spoil a copy of a solution, each made as consistently across the files as it can be."""

import json
import shutil
import zlib
from contextlib import contextmanager

import h5py
import numpy as np

from lambert_hpc.dynamics.frame import frame_from_record
from lambert_hpc.grids.box import Box
from lambert_hpc.storage import layout
from lambert_hpc.storage.forces import read_potential


def copy_of(folder, destination):
    destination.mkdir()
    for name in (layout.SOLUTION, layout.SUMMARY):
        shutil.copy(folder / name, destination)
    return destination


@contextmanager
def document(folder, name):
    """The scenario or the summary, to change in place. The summary also goes to its own file."""
    with h5py.File(folder / layout.SOLUTION, "r+") as file:
        contents = json.loads(file[name][()])
        yield contents
        del file[name]
        file[name] = json.dumps(contents)
    if name == "summary":
        (folder / layout.SUMMARY).write_text(json.dumps(contents))


def snapshots(folder):
    """Each snapshot's datasets, with its pose and xi at its nodes. Their checksums follow any change."""
    with h5py.File(folder / layout.SOLUTION, "r+") as file:
        box = Box(*(file["grid"].attrs[key] for key in ("lower", "upper", "points")))
        xi = box.first_node + box.spacing * np.indices(box.shape)[::-1].transpose(1, 2, 3, 0)
        poses = frame_from_record(dict(file["frame"].attrs), read_potential(file)).poses(file["frame/time_s"][()])
        for n, pose in enumerate(poses):
            yield (fields := file[layout.dataset(n, "")]), pose, xi
            for field in fields.values():
                field.attrs["crc32"] = np.uint32(zlib.crc32(field[()]))


def scale_factor(folder, field, scale, with_density=False):
    epsilon = json.loads((folder / layout.SUMMARY).read_text())["epsilon_km2_s"]
    for fields, _, _ in snapshots(folder):
        fields[field][...] += 2 * epsilon * np.log(scale)
        if with_density:
            fields[layout.DENSITY][...] *= scale


def scale_potential(folder, scale):
    """Scale p and the velocity that it gives. The forward factor makes up for it, so the density stays."""
    for fields, pose, xi in snapshots(folder):
        change = (scale - 1) * np.nan_to_num(fields[layout.BACKWARD][()], neginf=0)
        fields[layout.BACKWARD][...] += change
        fields[layout.FORWARD][...] -= change
        own = pose.velocity(xi, np.zeros_like(xi))
        fields[layout.VELOCITY][...] = own + scale * (fields[layout.VELOCITY][()] - own)


def claim_epsilon(folder, scale):
    """A true solution of one problem, passed off as that of another."""
    for name in ("scenario", "summary"):
        with document(folder, name) as contents:
            contents["epsilon_km2_s"] *= scale


def claim_repulsion(folder):
    with document(folder, "scenario") as scenario:
        scenario["gravity"]["mu_km3_s2"] *= -1


def rebuild_frame(folder, key, scale):
    """Change a constant of the frame too, and derive the poses, positions, densities and velocities anew."""
    before = [pose for _, pose, _ in snapshots(folder)]
    with h5py.File(folder / layout.SOLUTION, "r+") as file:
        file["frame"].attrs[key] *= scale
    for n, (fields, pose, xi) in enumerate(snapshots(folder)):
        old = before[n]
        gradient = (fields[layout.VELOCITY][()] - old.velocity(xi, np.zeros_like(xi))) @ old.axes_km
        if key == "epsilon_km2_s":
            gradient *= scale
            fields[layout.BACKWARD][...] *= scale
            fields[layout.FORWARD][...] *= scale
        fields[layout.POSITION][...], fields[layout.VELOCITY][...] = pose.position(xi), pose.velocity(xi, gradient)
        fields[layout.DENSITY][...] *= old.volume_km3 / pose.volume_km3
        for name in layout.POSE:
            fields.file[f"frame/{name}"][n] = getattr(pose, name)
