"""OPM, OEM and CDM files, their frames and their time scales."""

import re

import numpy as np
import pytest

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.scenario.load import load_scenario

TRANSFER = "flight_time_s = 3600\nepsilon_km2_s = 1\n"
BLOCK = np.array([[4, 1, 0.5], [1, 9, -2], [0.5, -2, 1]])
STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")

# One state in several frames, from Vallado's worked example of the reduction of the terrestrial frame.
EXAMPLE_EPOCH = "2004-04-06T07:51:28.386009"
EXAMPLE_EARTH = "ut1_minus_utc_s = -0.4399619\npolar_motion_arcsec = [-0.140682, 0.333309]"
EXAMPLE = {
    "ITRF": [-1033.4793830, 7901.2952754, 6380.3565958, -3.225636520, -2.872451450, 5.531924446],
    "TEME": [5094.1801621, 6127.6446595, 6380.3445327, -4.746131487, 0.785818041, 5.531931288],
    "TOD": [5094.5162030, 6127.3652784, 6380.3445327, -4.746088385, 0.786078324, 5.531931288],
    "MOD": [5094.0283745, 6127.8708164, 6380.2485164, -4.746263052, 0.786014045, 5.531790562],
    "EME2000": [5102.5096000, 6123.0115200, 6378.1363000, -4.743219600, 0.790536600, 5.533756190],
    "GCRF": [5102.5089579, 6123.0114007, 6378.1369282, -4.743220157, 0.790536497, 5.533755727],
}


def opm(state=(0, 7000, 0, 0, 3, 4), block=BLOCK, **changes):
    keywords = {"CCSDS_OPM_VERS": "2.0", "CENTER_NAME": "EARTH", "REF_FRAME": "EME2000", "TIME_SYSTEM": "UTC"}
    keywords |= {"EPOCH": EXAMPLE_EPOCH, **dict(zip(STATE_KEYS, state, strict=True))}
    if block is not None:
        keywords |= {f"C{'XYZ'[i]}_{'XYZ'[j]}": block[i][j] for i in range(3) for j in range(i + 1)}
    return "".join(f"{key} = {value}\n" for key, value in (keywords | changes).items())


def elements(kvn):
    """Lines of KVN as XML elements."""
    found = re.findall(r"^(\w+) *= (.*?)(?: \[(.*)\])?$", kvn, re.M)
    return "".join(f'<{key} units="{unit}">{value}</{key}>\n' for key, value, unit in found if "CCSDS" not in key)


@pytest.mark.parametrize(
    ("frame", "axes"),
    [
        ("EME2000", np.eye(3)),
        ("RTN", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("rsw", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("TNW", [[0, 0.6, 0.8], [0, -0.8, 0.6], [1, 0, 0]]),
        ("UVW", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("NTW", [[0, 0.8, -0.6], [0, 0.6, 0.8], [1, 0, 0]]),
        ("VNC", [[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]]),
        ("LVLH_ROTATING", [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
    ],
)
@pytest.mark.parametrize("xml", [False, True])
def test_covariance_frames(load_file, frame, axes, xml):
    text = opm(COV_REF_FRAME=frame, CX_DOT_X_DOT="-1")
    scenario = load_file(f'<ndm xmlns="urn:x"><opm>{elements(text)}</opm></ndm>' if xml else text)
    np.testing.assert_allclose(scenario.start.covariance_km2, np.transpose(axes) @ BLOCK @ axes, atol=1e-14)
    assert (scenario.start.mean_km.tolist(), scenario.start_velocity_km_s) == ([0, 7000, 0], (0, 3, 4))
    assert scenario.inertial_frame == "EME2000"


def test_units_in_brackets_and_sigmas_in_the_notes(load_file):
    changes = {"Y": "7.0D6 [m]", "Z_DOT": "4000 [m·s⁻¹]", "CX_X": "9 [m**2]", "CY_Y": "4 [km²]"}
    scenario = load_file(opm(block=np.eye(3), CCSDS_OPM_VERS="4.1", **changes))
    assert (scenario.start.mean_km[1], scenario.start_velocity_km_s[2]) == (7000, 4)
    assert "sigmas 3 m, 1 km, 2 km" in scenario.notes[0]


def test_a_covariance_from_the_scenario(load_file):
    scenario = load_file(opm(block=-BLOCK), 'sigma_km = [1, 2, 3]\ncovariance_frame = "RTN"\nvelocity_km_s = [1, 0, 0]')
    np.testing.assert_allclose(scenario.start.covariance_km2, np.diag([9, 1, 4]), atol=1e-14)
    assert scenario.start_velocity_km_s == (1, 0, 0)


@pytest.mark.parametrize("frame", EXAMPLE)
def test_frames_against_a_published_state(load_file, frame):
    transfer = f'{TRANSFER}inertial_frame = "GCRF"\n{EXAMPLE_EARTH}'
    scenario = load_file(opm(EXAMPLE[frame], REF_FRAME=frame), transfer=transfer)
    error_km = np.linalg.norm(scenario.start.mean_km - EXAMPLE["GCRF"][:3])
    stated = re.search(r"to within about ([\d.]+) m", " ".join(scenario.notes))
    assert 1e3 * error_km <= (float(stated[1]) if stated else 0) < 5
    np.testing.assert_allclose(scenario.start_velocity_km_s, EXAMPLE["GCRF"][3:], atol=2e-6)


def test_an_earth_fixed_state_is_placed_by_the_iers_and_says_how_well(load_file):
    scenario = load_file(opm(EXAMPLE["ITRF"], REF_FRAME="ITRF2000"))
    stated_m = float(re.search(r"to GCRF, to within about ([\d.]+) m, by the IERS's table", scenario.notes[1])[1])
    assert 1e3 * np.linalg.norm(scenario.start.mean_km - EXAMPLE["GCRF"][:3]) < 0.3
    assert stated_m < 0.3


def test_the_target_joins_the_starts_frame(load_file, tmp_path):
    (tmp_path / "b.opm").write_text(opm(EXAMPLE["ITRF"], REF_FRAME="ITRF", COV_REF_FRAME="RTN"))
    start = opm(EXAMPLE["TEME"], REF_FRAME="TEME", COV_REF_FRAME="RTN")
    scenario = load_file(start, target='file = "b.opm"', transfer=TRANSFER + EXAMPLE_EARTH)
    np.testing.assert_allclose(scenario.target.mean_km, EXAMPLE["TEME"][:3], atol=1e-4, rtol=0)
    np.testing.assert_allclose(scenario.target.covariance_km2, scenario.start.covariance_km2, atol=1e-5)


@pytest.mark.parametrize(
    ("later", "system", "seconds"),
    [
        ("2017-01-01T00:10:00", "UTC", 1201),
        ("2016-366T23:59:60.5Z", "UTC", 600.5),
        ("2017-001T00:10:37", "TAI", 1201),
        ("2017-01-01T00:10:18", "GPS", 1201),
        ("2017-01-01T00:11:09.184", "TT", 1201),
        ("2017-01-01T00:11:09.184", "TDB", 1201),
        ("2017-01-01T00:11:10.0637", "TCG", 1201),
        ("2017-01-01T00:11:28.7563", "TCB", 1201),
    ],
)
def test_flight_time_from_epochs_across_a_leap_second(load_file, tmp_path, later, system, seconds):
    (tmp_path / "b.opm").write_text(opm(EPOCH=later, TIME_SYSTEM=system))
    scenario = load_file(opm(EPOCH="2016-12-31T23:50:00"), target='file = "b.opm"', transfer="epsilon_km2_s = 1")
    assert scenario.flight_time_s == pytest.approx(seconds, abs=1e-3)


@pytest.mark.parametrize("text", ["2023-366T00:00:00", "2023-02-29T00:00:00", "2023-01-01T12:00:61", "01/02/2023"])
def test_impossible_dates(text):
    with pytest.raises(InputError, match="is not a date"):
        Epoch.parse(text, "UTC")


@pytest.mark.parametrize(("day", "system"), [("2017-12-31", "UTC"), ("2016-12-30", "UTC"), ("2016-12-31", "TAI")])
@pytest.mark.parametrize("second", ["60", "60.5"])
def test_a_leap_second_that_never_was(day, system, second):
    with pytest.raises(InputError, match="no leap second"):
        Epoch.parse(f"{day}T23:59:{second}", system)


@pytest.mark.parametrize(
    ("seconds", "later"), [(59, "2016-12-31T23:59:59"), (60.5, "2016-12-31T23:59:60.5"), (61, "2017-01-01T00:00:00")]
)
def test_elapsed_seconds_count_a_leap_second(seconds, later):
    first, last = Epoch.parse("2016-12-31T23:59:00", "UTC"), Epoch.parse(later, "UTC")
    assert (first.after(seconds), last.after(-seconds)) == (last, first)


def test_a_date_in_gmst_serves_where_no_instant_is_needed(load_file, tmp_path):
    text = opm(TIME_SYSTEM="GMST")
    assert load_file(text).start.mean_km.tolist() == [0, 7000, 0]
    (tmp_path / "b.opm").write_text(opm())
    with pytest.raises(InputError, match="GMST does not fix an instant"):
        load_file(text, target='file = "b.opm"', transfer="epsilon_km2_s = 1")
    with pytest.raises(InputError, match="GMST does not fix an instant"):
        load_file(opm(TIME_SYSTEM="GMST", REF_FRAME="ITRF"))


def ephemeris_as_xml(text):
    head, rows, covariances = re.split("META_STOP|COVARIANCE_START", text)
    data = ""
    for row in rows.strip().splitlines():
        pairs = zip(("EPOCH", *STATE_KEYS), row.split(), strict=True)
        data += f"<stateVector>{elements(''.join(f'{key} = {value}' + chr(10) for key, value in pairs))}</stateVector>"
    for block in covariances.split("EPOCH")[1:]:
        lines = ("EPOCH" + block).splitlines()
        pairs = zip(("CX_X", "CY_X", "CY_Y", "CZ_X", "CZ_Y", "CZ_Z"), " ".join(lines[2:5]).split(), strict=True)
        keywords = "\n".join([*lines[:2], *(f"{key} = {value}" for key, value in pairs)])
        data += f"<covarianceMatrix>{elements(keywords)}</covarianceMatrix>"
    return f"<oem><body><segment><metadata>{elements(head)}</metadata><data>{data}</data></segment></body></oem>"


@pytest.mark.parametrize("form", [str, ephemeris_as_xml, lambda text: text.replace("LAGRANGE", "HERMITE")])
@pytest.mark.parametrize(("clock", "time_s"), [("12:30:00", 1800), ("12:32:30", 1950), ("12:20:10", 1210)])
def test_an_ephemeris_follows_its_circular_orbit(load_file, examples, form, clock, time_s):
    scenario = load_file(form((examples / "data/station.oem").read_text()), f"epoch = 2026-03-20T{clock}")
    angle, tilt = np.radians(13) + time_s * np.sqrt(398600.4415 / 7078**3), np.radians(51.6)
    plane = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]])
    along = [-np.sin(angle), np.cos(angle)] @ plane
    np.testing.assert_allclose(scenario.start.mean_km, 7078 * ([np.cos(angle), np.sin(angle)] @ plane), 0, 1e-6)
    np.testing.assert_allclose(scenario.start_velocity_km_s, np.sqrt(398600.4415 / 7078) * along, 0, 1e-7)
    variance = np.interp(time_s, [1200, 1800, 2400], [2.5**2, 9, 3.5**2])
    expected = np.eye(3) + (variance - 1) * np.outer(along, along)
    np.testing.assert_allclose(scenario.start.covariance_km2, expected, atol=1e-6)


def test_an_ephemeris_is_not_extrapolated(load_file, examples):
    text = (examples / "data/station.oem").read_text()
    for keys in ("", 'epoch = "2026-03-20T12:40:01"'):
        with pytest.raises(InputError, match="covers 2026-03-20T12:20:00 UTC to 2026-03-20T12:40:00 UTC"):
            load_file(text, keys)


def test_an_earth_fixed_conjunction_has_its_axes_from_the_inertial_velocity(examples):
    start = load_scenario(examples / "conjunction.toml").start
    cos, sin = np.cos(np.radians(51.6)), np.sin(np.radians(51.6))
    axes = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    np.testing.assert_allclose(start.mean_km, [6928, 0, 0], atol=1e-6)
    np.testing.assert_allclose(axes @ start.covariance_km2 @ axes.T, np.diag([0.05, 0.6, 0.08]) ** 2, atol=1e-6)


@pytest.mark.parametrize("choice", ["2", '"OBJECT2"', '"fragment"', "99002"])
def test_choosing_an_object_of_a_conjunction(load_file, examples, choice):
    text = (examples / "data/conjunction.cdm").read_text()
    head, *objects = text.split("\n\n")
    xml = f"<cdm>{elements(head)}{''.join(f'<segment>{elements(part)}</segment>' for part in objects)}</cdm>"
    for form in (text, xml, re.sub(r" \[.*\]", "", text)):
        assert "sigmas 100 m, 150 m, 2 km" in load_file(form, f"object = {choice}").notes[0]
    with pytest.raises(InputError, match="choose with object = 1 or object = 2"):
        load_file(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (opm(CENTER_NAME="IO"), "line 2: the centre is 'IO'"),
        (opm(REF_FRAME="MCI"), "frame is MCI, a frame of Mars"),
        (opm(TIME_SYSTEM="MET"), "TIME_SYSTEM is 'MET'"),
        (opm(block=[[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "eigenvalues are -1, 1, 3"),
        (opm(block=None), "has no covariance"),
        (opm(CZ_Z=""), "CZ_Z is missing"),
        (opm(CZ_Z="1 [km]"), "CZ_Z has the unit 'km'"),
        (opm(Y="7000,5"), "decimal point"),
        (opm(Z_DOT=0, COV_REF_FRAME="RTN"), "neither zero nor radial"),
        (opm() + "X = 5", "X differs from the one on line 6"),
        (opm() + opm(), "several messages"),
        (opm().replace("OPM", "APM"), "is a CCSDS APM"),
        ('<!DOCTYPE opm [<!ENTITY a "7000">]><opm><X>&a;</X></opm>', "entities are not expanded"),
        ("<opm>" + "<a>" * 1000, "nests more than 32"),
        ("\n<opm>\n<X>1</Y></opm>", "line 3: not well-formed XML"),
    ],
    ids=lambda value: value[-30:],
)
def test_faulty_messages_are_refused_by_name(load_file, text, message):
    with pytest.raises(InputError, match=message):
        load_file(text)
