"""SPK and SP3 files as ends, and the rotations of the planets."""

import struct

import numpy as np
import pytest
from jplephem.daf import DAF, FTPSTR
from numpy.polynomial import chebyshev

import lambert_hpc as lh
import orbit_files as files
from lambert_hpc.dynamics.bodies import ROTATIONS

ORIGIN_S = 855424800.0
"""The seconds from J2000 to the made-up orbit's first date, taken in TDB."""
TIMES = np.arange(0, 1201, 60.0)


def spk(path, *segments):
    """Write a file with these segments, each its type, target, centre and numbers."""
    head = struct.pack("<8sII60sIII8s603s28s297s", b"DAF/SPK ", 2, 6, b"", 2, 2, 385, b"LTL-IEEE", b"", FTPSTR, b"")
    path.write_bytes(head + bytes(1024) + b" " * 1024)
    with path.open("r+b") as file:
        daf = DAF(file)
        for kind, target, centre, numbers in segments:
            daf.add_array(b"made up", (ORIGIN_S, ORIGIN_S + 1200, target, centre, 1, kind), np.hstack(numbers))
    return path


def numbers_of(kind):
    states = np.array([files.state(time) for time in TIMES])
    if kind == 2:
        series = chebyshev.chebfit(TIMES / 600 - 1, states[:, :3], 12).T
        return [ORIGIN_S + 600, 600, *series, ORIGIN_S, 1200, 2 + series.size, 1]
    if kind in (8, 12):
        return [states.ravel(), ORIGIN_S, 60, 7 if kind == 8 else 3, len(TIMES)]
    if kind in (9, 13):
        return [states.ravel(), ORIGIN_S + TIMES, 6 if kind == 9 else 2, len(TIMES)]
    most, back = 15 if kind == 1 else 20, 130.0 * np.arange(10)
    table = np.array([files._rates(1200 - time, files.state(1200 - time), 0)[3:] for time in back])
    differences = np.zeros((3, most))
    for n in range(len(back)):
        differences[:, n] = table[0] * np.prod(back[1 : n + 1])
        table = np.diff(table, axis=0) / (back[: -n - 1] - back[n + 1 :])[:, None]
    steps = np.pad(back[1:], (0, most - 9), constant_values=1)
    record = [ORIGIN_S + 1200, steps, states[-1].reshape(2, 3).T.ravel(), differences.ravel(), 11, 10, 10, 10]
    return [*record, ORIGIN_S + 1200, *[most] * (kind == 21), 1]


@pytest.mark.parametrize("kind", [1, 2, 8, 9, 12, 13, 21])
def test_each_type_of_segment_gives_the_orbit(tmp_path, kind):
    end = lh.read_orbit(spk(tmp_path / "a.bsp", (kind, -77, 399, numbers_of(kind))), epoch=files.date(437), sigma_km=1)
    np.testing.assert_allclose(end.mean_km, files.state(437)[:3], rtol=0, atol=2e-3)
    np.testing.assert_allclose(end.velocity_km_s, files.state(437)[3:], rtol=0, atol=1e-5)
    assert (end.body, end.epoch.system) == ("Earth", "TDB")


def test_an_object_is_chosen_by_its_id_and_a_later_segment_prevails(tmp_path):
    own = numbers_of(9)
    path = spk(tmp_path / "a.bsp", (9, -77, 399, own), (9, -78, 399, own), (9, -77, 301, [-own[0], *own[1:]]))
    with pytest.raises(lh.InputError, match="describes 2 objects"):
        lh.read_orbit(path, epoch=files.date(60), sigma_km=1)
    end = lh.read_orbit(path, epoch=files.date(60), object=-77, sigma_km=1)
    np.testing.assert_allclose(end.mean_km, -files.state(60)[:3], atol=1e-5)
    assert end.body == "Moon"


def test_the_users_ephemeris_prevails_over_the_built_in_one(tmp_path):
    gravity = lh.Gravity(ephemeris=spk(tmp_path / "a.bsp", (13, 301, 399, numbers_of(13))))
    ends = lh.Planet("Moon", sigma_km=1), lh.Gaussian([0, 9000, 0], sigma_km=1)
    scenario = lh.Scenario(600, 0, *ends, gravity, epoch=f"{files.date(90)} TDB")
    np.testing.assert_allclose(scenario.start.mean_km, files.state(90)[:3], atol=1e-3)
    with pytest.raises(lh.InputError, match="does not cover 2028-01-01"):
        lh.Scenario(600, 0, *ends, gravity, epoch="2028-01-01")


@pytest.mark.parametrize("size", [100, 1500, 3200])
def test_an_spk_file_that_is_cut_short_is_refused(tmp_path, size):
    path = spk(tmp_path / "a.bsp", (9, -77, 399, numbers_of(9)))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(lh.InputError, match="not a whole SPK file"):
        lh.read_orbit(path, epoch=files.date(60), sigma_km=1)


@pytest.mark.parametrize("velocities", [True, False])
def test_sp3_gives_the_orbit_with_or_without_velocities(tmp_path, velocities):
    (path := tmp_path / "a.sp3").write_text(files.sp3(velocities, range(0, 1201, 60)))
    end = lh.read_orbit(path, epoch=files.date(437), object="L99", sigma_km=0.01)
    np.testing.assert_allclose(end.mean_km, files.state(437)[:3], rtol=0, atol=2e-5)
    np.testing.assert_allclose(end.velocity_km_s, files.state(437)[3:], rtol=0, atol=3e-7)


def test_sp3_is_fixed_to_the_earth_in_its_own_time_and_skips_missing_positions(tmp_path):
    text = files.sp3(system="BDT", frame="IGS20")
    first = next(line for line in text.splitlines() if line.startswith("PL99"))
    (path := tmp_path / "a.sp3").write_text(text.replace(first, "PL99" + "      0.000000" * 3 + " 999999.999999"))
    with pytest.raises(lh.InputError, match="covers 2027-02-09T06:01:14 GPS"):
        lh.read_orbit(path, object="L99", sigma_km=1)
    assert lh.read_orbit(path, epoch=files.date(74), object="L99", sigma_km=1).state.frame.name == "ITRF"


@pytest.mark.parametrize(
    ("body", "angles"),
    [
        ("Mercury", [281.0103, 61.4155, 329.599949]),
        ("Mars", [317.680854, 52.886439, 176.632060]),
        ("Jupiter", [268.057204, 64.495810, 284.95]),
        ("Neptune", [299.333739, 42.950359, 249.996008]),
        ("Moon", [266.857733, 65.641103, 41.195264]),
    ],
)
def test_the_rotations_are_naifs_at_j2000(body, angles):
    np.testing.assert_allclose(np.degrees(ROTATIONS[body].angles_rad(0)), angles, rtol=0, atol=1e-3)


def test_sp3_whose_header_is_shifted_is_refused_and_not_read_in_another_frame(tmp_path):
    (path := tmp_path / "a.sp3").write_text("1 " + files.sp3())
    with pytest.raises(lh.InputError, match="first line must begin with #"):
        lh.read_orbit(path, epoch=files.date(437), sigma_km=1)
