"""One made-up orbit, propagated without the solver's code, and written in every format."""

import datetime
import json
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

MU, J2, RADIUS = 398600.4415, 1.08263e-3, 6378.1363
ORIGIN = datetime.datetime(2027, 2, 9, 6)
FIRST = np.array([3567.67474, 5388.5615, 2539.06563, -5.671335122, 1.495518971, 4.802068811])
STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
TIMES = range(0, 301, 60)


def _rates(time, states, thrust):
    """Of several states at once, under J2 and a small force that the solver does not know."""
    position, velocity = states.reshape(-1, 2, 3).swapaxes(0, 1)
    radius = np.linalg.norm(position, axis=1, keepdims=True)
    oblate = 1.5 * J2 * (RADIUS / radius) ** 2 * ([1, 1, 3] - 5 * (position[:, 2:] / radius) ** 2)
    unknown = 5e-8 * np.sin(np.array([2e-3, 3e-3, 5e-3]) * time + [0, 1, 2])
    return np.hstack([velocity, -MU * position / radius**3 * (1 + oblate) + unknown + thrust]).ravel()


@cache
def flight(burn_s=3000.0, duration_s=0.0, size_km_s=0.0, end_s=6000.0):
    """A function of time that gives the state and, by central differences, the state transition matrix."""
    nudges = np.diag([1e-2] * 3 + [1e-5] * 3)
    states, change = np.vstack([FIRST, FIRST + nudges, FIRST - nudges]).ravel(), size_km_s * np.array([0.6, 0, -0.8])
    edges, pieces = [0, burn_s, burn_s + duration_s, end_s], []
    for piece in range(3):
        thrust = change / duration_s if piece == 1 and duration_s else 0
        options = {"args": (thrust,), "method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
        solution = solve_ivp(_rates, edges[piece : piece + 2], states, **options)
        pieces.append(solution.sol)
        states = solution.y[:, -1] + (np.tile([0, 0, 0, *change], 13) if piece == 1 and not duration_s else 0)

    def at(time, before_burn=False):
        piece = 0 if time < burn_s or before_burn else 1 if time < burn_s + duration_s else 2
        rows = pieces[piece](time).reshape(13, 6)
        return rows[0], (rows[1:7] - rows[7:]).T / (2 * np.diag(nudges))

    return at


def state(time):
    return flight()(time)[0]


def rtn(vector):
    """The radial, transverse and normal directions as rows."""
    normal = np.cross(vector[:3], vector[3:])
    axes = np.array([vector[:3], np.cross(normal, vector[:3]), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def covariance(time, path=None):
    """The inertial 6x6 matrix that starts with sigmas of 10, 30 and 10 m in RTN."""
    root = (path or flight())(time)[1] @ np.kron(np.eye(2), rtn(FIRST).T) * [0.01, 0.03, 0.01, 5e-5, 2e-5, 5e-5]
    return root @ root.T


def in_rtn(time, rotating=False):
    vector = state(time)
    turn = np.kron(np.eye(2), rtn(vector))
    if rotating:
        rate = np.linalg.norm(np.cross(vector[:3], vector[3:])) / (vector[:3] @ vector[:3])
        turn[3:, :3] = rate * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]) @ rtn(vector)
    return turn @ covariance(time) @ turn.T


def date(time, form="%Y-%m-%dT%H:%M:%S.%f"):
    return (ORIGIN + datetime.timedelta(seconds=float(time))).strftime(form)


def epoch(time):
    return f'epoch = "{date(time)}"\n'


def words(values, separator=" "):
    return separator.join(f"{value:.12E}" for value in np.ravel(values))


def lower(matrix):
    return matrix[np.tril_indices(len(matrix))]


def kvn(**keywords):
    return "".join(f"{key} = {value}\n" for key, value in keywords.items())


def xml(**keywords):
    return "".join(f"<{key}>{value}</{key}>\n" for key, value in keywords.items())


def segment(rows, covariances=(), frame="EME2000", **changes):
    """Of an OEM, from pairs of a time and a state, and of a time and a covariance."""
    keywords = {"OBJECT_NAME": "HERON", "CENTER_NAME": "EARTH", "REF_FRAME": "EME2000", "TIME_SYSTEM": "UTC"}
    text = f"META_START\n{kvn(**keywords | changes)}META_STOP\n"
    text += "".join(f"{date(time)} {words(vector)}\n" for time, vector in rows) + "COVARIANCE_START\n"
    for time, matrix in covariances:
        text += kvn(EPOCH=date(time), COV_REF_FRAME=frame) + "".join(f"{words(matrix[i, : i + 1])}\n" for i in range(6))
    return text + "COVARIANCE_STOP\n"


def table(times=TIMES, path=None):
    return [(time, (path or flight())(time)[0]) for time in times]


def oem(rows=None, *more, **changes):
    return "CCSDS_OEM_VERS = 3.0\n" + segment(rows or table(), *more, **changes)


def ocm(as_xml=False, entries=lower, time=str, trajectory=None, **changes):
    head = {"OBJECT_NAME": "HERON", "TIME_SYSTEM": "UTC", "EPOCH_TZERO": date(0)}
    blocks = {
        "traj": ({"TRAJ_REF_FRAME": "EME2000"} | (trajectory or {}), [f"{time(t)} {words(state(t))}" for t in TIMES]),
        "man": ({"MAN_ID": "1"}, ["9000 10 0.1"]),
        "cov": ({"COV_REF_FRAME": "RSW_INERTIAL"} | changes, [f"{time(t)} {words(entries(in_rtn(t)))}" for t in TIMES]),
    }
    text = f"<ocm>\n<metadata>\n{xml(**head)}</metadata>\n" if as_xml else "CCSDS_OCM_VERS = 3.0\nMETA_START\n"
    text += "" if as_xml else f"{kvn(**head)}META_STOP\n"
    for name, (keywords, rows) in blocks.items():
        if as_xml:
            text += f"<{name}>\n{xml(**keywords)}{''.join(xml(**{f'{name}Line': row}) for row in rows)}</{name}>\n"
        else:
            text += "\n".join([f"{name.upper()}_START", kvn(**keywords), *rows, f"{name.upper()}_STOP\n"])
    return text + ("</ocm>\n" if as_xml else "")


def itc(frame="UVW", matrix=in_rtn):
    lines = [
        "created:2027-02-09 05:00:00 UTC",
        "ephemeris_start:2027-02-09 06:00:00 UTC step_size:60",
        "made up",
        frame,
    ]
    for time in TIMES:
        lines += [
            f"{date(time, '%Y%j%H%M%S.000')} {words(state(time))}",
            *map(words, lower(matrix(time)).reshape(3, 7)),
        ]
    return "\n".join(lines) + "\n"


def stk(scale=1e3, time=str, layout="CovarianceTimePosVel", entries=lambda t: lower(covariance(t)), **changes):
    keywords = {"ScenarioEpoch": "9 Feb 2027 06:00:00.000", "CentralBody": "Earth", "CoordinateSystem": "J2000"}
    lines = ["stk.v.12.0", "# Made up", "BEGIN Ephemeris", *(f"  {k}\t{v}" for k, v in (keywords | changes).items())]
    lines += ["BEGIN SegmentBoundaryTimes", "0.0", "300.0", "END SegmentBoundaryTimes", "", "EphemerisTimePosVel"]
    lines += [*(f"{time(t)} {words(scale * state(t))}" for t in TIMES), layout]
    lines += [f"{time(t)} {words(1e6 * entries(t)[:4])}\n  {words(1e6 * entries(t)[4:])}" for t in TIMES]
    return "\n".join([*lines, "END Ephemeris\n"])


def horizons(layout="labelled", units="KM-S", frame="ICRF", more=""):
    """With the columns of light time and range after the state."""
    tilt = np.radians(84381.448 / 3600) * ("Ecliptic" in frame + more)
    turn = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)], [0, -np.sin(tilt), np.cos(tilt)]])
    scale = np.array([[1], [86400 if units.endswith("D") else 1]]) / (149597870.7 if units.startswith("AU") else 1)
    stars, names = "*" * 40, ["X", "Y", "Z", "VX", "VY", "VZ", "LT", "RG", "RR"]
    lines = [
        "Target body name: Heron (spacecraft) (-900)   {source: made up}",
        "Center body name: Earth (399)  {DE441}",
    ]
    lines += ["Center-site name: BODY CENTER", stars, f"Output units    : {units}"]
    lines += ["Output type     : GEOMETRIC cartesian states", f"Reference frame : {frame}", more, stars]
    titles = {"csv": "JDTDB, Calendar Date (TDB), delta-T, ", "julian": "JDTDB, "}.get(layout)
    lines += [titles + ", ".join(names) + ","] if titles else ["JDTDB", "  X  Y  Z", "  VX  VY  VZ", "  LT  RG  RR"]
    lines += [stars, "$$SOE"]
    for time in TIMES:
        values = np.append(scale * state(time).reshape(2, 3) @ turn.T, [0.02, 7000, 0.1])
        julian, day = f"{2461445.75 + time / 86400:.9f}", date(time, "A.D. %Y-%b-%d %H:%M:%S.0000")
        if titles:
            lines += [f"{julian}, {f'{day}, 69.18, ' if layout == 'csv' else ''}{words(values, ', ')},"]
            continue
        labels = [f"{name:<2}=" if layout == "labelled" else "" for name in names]
        cells = [f" {label}{value: .15E}" for label, value in zip(labels, values, strict=True)]
        lines += [f"{julian} = {day} TDB", *("".join(cells[first : first + 3]) for first in (0, 3, 6))]
    return "\n".join([*lines, "$$EOE", stars, ""])


def with_checksum(line):
    return line + str((sum(int(mark) for mark in line if mark.isdigit()) + line.count("-")) % 10)


def tle(name="HERON", number="99900", day="27040.25000000", motion="14.98400000", drag="-11606-4", kind="0"):
    first = with_checksum(f"1 {number}U 27900A   {day}  .00001000  00000-0 {drag} {kind}  999")
    second = with_checksum(f"2 {number}  47.0000  35.0000 0010000  10.0000  20.0000 {motion:>11}    1")
    return f"{name}\n{first}\n{second}\n"


ELEMENTS = {
    "OBJECT_NAME": "HERON",
    "OBJECT_ID": "2027-900A",
    "EPOCH": date(0),
    "MEAN_MOTION": 14.984,
    "ECCENTRICITY": 0.001,
    "INCLINATION": 47,
    "RA_OF_ASC_NODE": 35,
    "ARG_OF_PERICENTER": 10,
    "MEAN_ANOMALY": 20,
    "EPHEMERIS_TYPE": 0,
    "NORAD_CAT_ID": 99900,
    "BSTAR": -1.1606e-5,
}
OTHER = ELEMENTS | {"OBJECT_NAME": "EGRET, A", "OBJECT_ID": "2027-900B", "NORAD_CAT_ID": 99901, "MEAN_ANOMALY": 90}


def omm(elements=ELEMENTS, **changes):
    return kvn(CCSDS_OMM_VERS="2.0", **{"REF_FRAME": "TEME", "MEAN_ELEMENT_THEORY": "SGP/SGP4"} | elements | changes)


def csv(*records, separator=","):
    rows = [list(records[0]), *(record.values() for record in records)]
    return "".join(
        separator.join(f'"{cell}"' if "," in str(cell) else str(cell) for cell in row) + "\n" for row in rows
    )


def conjunction_record(time=0):
    """In Space-Track's layout. The second object is a minute ahead of the first."""
    record = {"CCSDS_CDM_VERS": "1.0", "TCA": date(time), "COMMENT": None}
    for prefix, name, ahead in (("SAT1_", "HERON", time), ("SAT2_", "EGRET", time + 60)):
        fields = {"OBJECT_NAME": name, "REF_FRAME": "EME2000", **dict(zip(STATE_KEYS, state(ahead), strict=True))}
        fields |= dict(zip(("CR_R", "CT_R", "CT_T", "CN_R", "CN_T", "CN_N"), 1e6 * lower(in_rtn(ahead)), strict=False))
        fields |= {"X": 1e3 * fields["X"], "X_UNIT": "m", "CR_R_UNIT": "m**2"}
        record |= {prefix + key: str(value) for key, value in fields.items()}
    return record


def sp3(velocities=True, times=TIMES, system="UTC", frame="J2000"):
    lines = [
        f"#d{'PV'[velocities]}2027  2  9  6  0  0.00000000 {len(times):7} ORBIT {frame:5} FIT  TEST",
        "## 2457 194400.00000000    60.00000000 61445 0.2500000000000",
        "+    2   L98L99  0  0  0  0  0  0  0  0  0  0  0  0  0  0  0",
        f"%c L  cc {system} ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "/* A made-up orbit",
    ]
    for time in times:
        at = ORIGIN + datetime.timedelta(seconds=time)
        lines.append(f"*  {at.year} {at.month:2} {at.day:2} {at.hour:2} {at.minute:2} {at.second:11.8f}")
        for name, own in (("L98", -state(time)), ("L99", state(time))):
            for key, values in (("P", own[:3]), ("V", 1e4 * own[3:]))[: 1 + velocities]:
                lines.append(f"{key}{name}" + "".join(f"{value:14.6f}" for value in (*values, 999999.999999)))
    return "\n".join([*lines, "EOF", ""])


SIGMA = "sigma_km = 1\n"
SAMPLES = {
    "oem.txt": (lambda: oem(table(), [(time, covariance(time)) for time in (0, 300)]), epoch(130)),
    "ocm.txt": (ocm, epoch(130)),
    "ocm.xml": (lambda: ocm(as_xml=True), epoch(130)),
    "itc.txt": (itc, epoch(130)),
    "stk.txt": (stk, epoch(130)),
    "horizons.txt": (horizons, epoch(130) + SIGMA),
    "horizons.csv": (lambda: horizons("csv", "AU-D", "Ecliptic of J2000.0"), epoch(130) + SIGMA),
    "sp3.txt": (sp3, epoch(130) + 'object = "L99"\n' + SIGMA),
    "tle.txt": (lambda: tle("EGRET", "99901") + tle(), 'object = "HERON"\n' + SIGMA),
    "omm.txt": (lambda: omm(OTHER) + omm(), 'object = "HERON"\n' + SIGMA),
    "omm.xml": (
        lambda: f"<ndm><omm>{xml(**OTHER)}</omm><omm>{xml(**ELEMENTS)}</omm></ndm>",
        "object = 99900\n" + SIGMA,
    ),
    "omm.json": (lambda: json.dumps([OTHER, ELEMENTS], indent=1), 'object = "2027-900A"\n' + SIGMA),
    "omm.csv": (lambda: csv(OTHER, ELEMENTS), 'object = "heron"\n' + SIGMA),
    "cdm.json": (lambda: json.dumps([conjunction_record()], indent=1), "object = 1"),
    "cdm.csv": (lambda: csv(conjunction_record()), "object = 1"),
}
"""A file of each kind, and the keys that choose the same object from each."""
