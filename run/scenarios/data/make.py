"""Write the example data in this folder. The objects and their orbits are made up."""

import datetime
from pathlib import Path

import erfa
import h5py
import numpy as np

HERE = Path(__file__).parent
MU_KM3_S2 = 398600.4415
NOON = datetime.datetime(2026, 3, 20, 12)
STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STATE_UNITS = ("km",) * 3 + ("km/s",) * 3
HEADER = {"CREATION_DATE": "2026-03-20T06:00:00", "ORIGINATOR": "LAMBERT-HPC"}


def circular(radius_km, phase_deg, time_s=0.0, inclination_deg=51.6):
    """The state on a circular orbit whose ascending node is on the x axis."""
    rate, tilt = np.sqrt(MU_KM3_S2 / radius_km**3), np.radians(inclination_deg)
    angle = np.radians(phase_deg) + rate * time_s
    plane = radius_km * np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]])
    return np.concatenate([[np.cos(angle), np.sin(angle)] @ plane, [-np.sin(angle), np.cos(angle)] @ plane * rate])


def date(time_s=0.0):
    return (NOON + datetime.timedelta(seconds=time_s)).isoformat(timespec="milliseconds")


def metadata(name, number):
    names = {"OBJECT_NAME": name, "OBJECT_ID": f"2026-{number}A"}
    return names | {"CENTER_NAME": "EARTH", "REF_FRAME": "EME2000", "TIME_SYSTEM": "UTC"}


def triangle(sigmas_km, scale=1.0):
    """The rows of a lower triangle, for uncorrelated positions and velocities that are a thousandth of them."""
    variances = scale * np.square([*sigmas_km, *(1e-3 * np.array(sigmas_km))])
    return [[f"{value:.6e}" for value in row[: count + 1]] for count, row in enumerate(np.diag(variances))]


def covariance(names, sigmas_km, scale=1.0):
    rows = triangle(sigmas_km, scale)
    return {f"C{names[i]}_{names[j]}": value for i, row in enumerate(rows) for j, value in enumerate(row)}


def state(vector):
    return {key: f"{value:.9f} [{unit}]" for key, value, unit in zip(STATE, vector, STATE_UNITS, strict=True)}


def kvn(keywords):
    return [f"{key:<24} = {value}" for key, value in keywords.items()]


def element(name, content):
    """The lines of an XML element, from a text with a unit in brackets or a dictionary of children."""
    if isinstance(content, dict):
        return [f"<{name}>", *(f"  {line}" for item in content.items() for line in element(*item)), f"</{name}>"]
    value, _, unit = content.rstrip("]").partition(" [")
    attribute = f' units="{unit}"' if unit else ""
    return [f"<{name}{attribute}>{value}</{name}>"]


def write(name, lines):
    (HERE / name).write_text("\n".join(lines) + "\n")


def parameter_messages():
    vector = {"EPOCH": date()} | state(circular(6878, 10))
    spread = {"COV_REF_FRAME": "RTN"} | covariance(STATE, [0.5, 2, 0.8])
    write("chaser.opm", kvn({"CCSDS_OPM_VERS": "3.0"} | HEADER | metadata("CHASER", 901) | vector | spread))
    spread = {"COV_REF_FRAME": "RTN"} | covariance(STATE, [0.003, 10, 0.02])
    segment = {"metadata": metadata("NEEDLE", 902), "data": {"stateVector": vector, "covarianceMatrix": spread}}
    body = element("opm", {"header": HEADER, "body": {"segment": segment}})[1:]
    write("needle.xml", ['<?xml version="1.0" encoding="UTF-8"?>', '<opm id="CCSDS_OPM_VERS" version="3.0">', *body])


def ephemeris(name, number, orbit, times_s, sigmas_km):
    """`orbit` has the radius, phase and inclination, and `sigmas_km` the RTN sigmas at some of the times."""
    radius_km, phase_deg, inclination_deg = orbit
    span = {"START_TIME": date(times_s[0]), "STOP_TIME": date(times_s[-1])}
    span |= {"INTERPOLATION": "LAGRANGE", "INTERPOLATION_DEGREE": 7}
    lines = [*kvn({"CCSDS_OEM_VERS": "3.0"} | HEADER), "", "META_START", *kvn(metadata(name, number) | span)]
    lines += ["META_STOP", ""]
    for time in times_s:
        vector = circular(radius_km, phase_deg, time, inclination_deg)
        lines.append(" ".join([date(time), *(f"{value:15.9f}" for value in vector)]))
    lines += ["", "COVARIANCE_START"] * bool(sigmas_km)
    for time, sigmas in sigmas_km.items():
        lines += kvn({"EPOCH": date(time), "COV_REF_FRAME": "RTN"})
        lines += [" ".join(row) for row in triangle(sigmas)]
    write(f"{name.lower()}.oem", lines + ["COVARIANCE_STOP"] * bool(sigmas_km))


def ephemerides():
    growing = np.sqrt(np.interp(range(1200, 2401, 300), [1200, 1800, 2400], np.square([2.5, 3.0, 3.5])))
    sigmas_km = {1200 + 300 * n: [1, along_km, 1] for n, along_km in enumerate(growing)}
    ephemeris("STATION", 903, (7078, 13, 51.6), range(1200, 2401, 60), sigmas_km)
    ephemeris("TUG", 904, (7000, 0, 51.6), range(0, 4 * 3600 + 1, 150), {})
    ephemeris("DEPOT", 905, (7500, 40, 52.2), range(0, 6 * 3600 + 1, 150), {})


def conjunction():
    utc = erfa.dtf2d("UTC", *NOON.timetuple()[:6])
    to_earth = erfa.c2t06a(
        *erfa.taitt(*erfa.utctai(*utc)), *erfa.utcut1(*utc, 0.05), *erfa.DAS2R * np.array([0.1, 0.4])
    )
    approach = {"MESSAGE_ID": "EXAMPLE-1", "TCA": date(), "MISS_DISTANCE": "150 [m]"}
    lines = kvn({"CCSDS_CDM_VERS": "1.0"} | HEADER | approach)
    objects = (("PAYLOAD", 6928.0, 51.6, [0.05, 0.6, 0.08]), ("FRAGMENT", 6928.15, 98.0, [0.1, 2.0, 0.15]))
    for number, (name, radius_km, inclination_deg, sigmas_km) in enumerate(objects, 1):
        position, velocity = circular(radius_km, 0, 0, inclination_deg).reshape(2, 3) @ to_earth.T
        velocity -= np.cross([0, 0, 7.292115e-5], position)
        identity = {"OBJECT": f"OBJECT{number}", "OBJECT_DESIGNATOR": 99000 + number, "CATALOG_NAME": "SATCAT"}
        identity |= {"OBJECT_NAME": name, "INTERNATIONAL_DESIGNATOR": "UNKNOWN", "EPHEMERIS_NAME": "NONE"}
        identity |= {"COVARIANCE_METHOD": "DEFAULT", "MANEUVERABLE": "N/A", "REF_FRAME": "ITRF"}
        spread = covariance(("R", "T", "N", "RDOT", "TDOT", "NDOT"), sigmas_km, 1e6)
        spread = {key: f"{value} [m**2{('', '/s', '/s**2')[key.count('DOT')]}]" for key, value in spread.items()}
        lines += ["", *kvn(identity | state([*position, *velocity]) | spread)]
    write("conjunction.cdm", lines)


def particles():
    """A Gaussian bent into an arc, weighted by a vague measurement of x."""
    along, across, out = np.random.default_rng(1).standard_normal((3, 1000))
    offsets = np.column_stack([30 * along, 15 * across + 4 * (along**2 - 1), 12 * out])
    rows = zip(offsets + np.array([5000, 10000, 2100]), np.exp(-0.5 * ((offsets[:, 0] - 10) / 50) ** 2), strict=True)
    write("particles.csv", ["x_km,y_km,z_km,weight", *(f"{x:.2f},{y:.2f},{z:.2f},{w:.4f}" for (x, y, z), w in rows)])


def ring():
    x, y, z = np.ogrid[-80:81:5, -80:81:5, -40:41:5]
    density = np.maximum(1 - ((np.hypot(x, y) - 42) ** 2 + z**2) / 36**2, 0) ** 3
    with h5py.File(HERE / "ring.h5", "w") as file:
        dataset = file.create_dataset("density", data=density, dtype="f4", compression="gzip")
        dataset.attrs.update(origin_km=[-14680.0, 2420.0, 6960.0], spacing_km=[5.0, 5.0, 5.0], axis_order="xyz")
        file.attrs["format_version"] = 1


if __name__ == "__main__":
    for make in (parameter_messages, ephemerides, conjunction, particles, ring):
        make()
