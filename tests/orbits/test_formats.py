"""Every format of orbit file gives the same orbit, and what is ambiguous or not read is refused by name."""

import codecs
import gzip
import json
import re

import numpy as np
import pytest
from sgp4.api import Satrec

import orbit_files as files
from lambert_hpc.errors import InputError
from lambert_hpc.orbits import formats, orbit
from orbit_files import ELEMENTS, SAMPLES, SIGMA, covariance, date, epoch, in_rtn, state


def with_correlations(matrix):
    sigmas = np.sqrt(np.diag(matrix))
    return np.tril(matrix) + np.triu(matrix / np.outer(sigmas, sigmas), 1)


def in_vvlh(time):
    turn = np.kron(np.eye(2), [[0, 1, 0], [0, 0, -1], [-1, 0, 0]])
    return turn @ in_rtn(time) @ turn.T


WITH_COVARIANCE = {
    "OCM": files.ocm,
    "OCM in XML, with dates": lambda: files.ocm(as_xml=True, time=date),
    "OCM, upper": lambda: files.ocm(entries=lambda m: m[np.triu_indices(6)], COV_ORDERING="UTM"),
    "OCM, full": lambda: files.ocm(entries=np.ravel, COV_ORDERING="FULL", COV_UNITS="[km,km,km,km/s,km/s,km/s]"),
    "OCM, lower with correlations": lambda: files.ocm(entries=with_correlations, COV_ORDERING="LTMWCC"),
    "OCM, upper with correlations": lambda: files.ocm(entries=lambda m: with_correlations(m).T, COV_ORDERING="UTMWCC"),
    "OCM, with a user's table": lambda: files.ocm() + "USER_START\nUSER_DEFINED_COMPOSITION_A = T, B\n0 1\nUSER_STOP\n",
    "OCM, with accelerations": lambda: re.sub(r"(?m)^\d+( \S+){6}$", r"\g<0> 0 0 0", files.ocm()),
    "ITC": files.itc,
    "ITC, in whole seconds under a free header": lambda: files.itc().replace(".000 ", " ").replace("_start", ""),
    "ITC, inertial": lambda: files.itc("J2000", covariance),
    "STK": files.stk,
    "STK, dates": lambda: files.stk(time=lambda t: date(t, "%d %b %Y %H:%M:%S.000"), TimeFormat="UTCG"),
    "STK, upper": lambda: files.stk(entries=lambda t: covariance(t)[np.triu_indices(6)], CovarianceFormat="UT"),
    "STK, its LVLH": lambda: files.stk(entries=lambda t: files.lower(in_rtn(t)), CovarianceCoordinateSystem="LVLH"),
    "STK, RSW": lambda: files.stk(entries=lambda t: files.lower(in_rtn(t)), CovarianceCoordinateSystem="RSW"),
    "STK, quoted": lambda: files.stk(ScenarioEpoch='"9 Feb 2027 06:00:00.00000"'),
    "STK, VVLH": lambda: files.stk(entries=lambda t: files.lower(in_vvlh(t)), CovarianceCoordinateSystem="VVLH"),
}
OLD_AXES = "Coordinate systm: Ecliptic and Mean Equinox of Reference Epoch"
WITHOUT_COVARIANCE = {
    "STK in km": lambda: files.stk(scale=1, DistanceUnit="Kilometers"),
    "Horizons": files.horizons,
    "Horizons, unlabelled": lambda: files.horizons("bare", "KM-D", "ICRF/J2000.0", OLD_AXES),
    "Horizons in CSV": lambda: files.horizons("csv", "AU-D", "Ecliptic of J2000.0"),
    "Horizons from a spreadsheet": lambda: re.sub("(?m)^(.+)$", r'"\1";;', files.horizons("csv").replace(",", '";"')),
    "Horizons, Julian dates": lambda: files.horizons("julian"),
    "Horizons in JSON": lambda: json.dumps({"signature": {}, "result": files.horizons()}),
}


@pytest.mark.parametrize("name", [*WITH_COVARIANCE, *WITHOUT_COVARIANCE])
@pytest.mark.parametrize("time", [60, 130])
def test_ephemerides(load_file, name, time):
    text = (WITH_COVARIANCE | WITHOUT_COVARIANCE)[name]()
    scenario = load_file(text, epoch(time) + ("" if name in WITH_COVARIANCE else SIGMA))
    np.testing.assert_allclose(scenario.start.mean_km, state(time)[:3], rtol=0, atol=1e-5)
    np.testing.assert_allclose(scenario.start_velocity_km_s, state(time)[3:], rtol=0, atol=1e-6)
    if name in WITH_COVARIANCE:
        np.testing.assert_allclose(scenario.start.covariance_km2, covariance(time)[:3, :3], rtol=0, atol=1e-8)
    assert scenario.inertial_frame == ("GCRF" if "Horizons" in name else "EME2000")


def test_position_covariances(load_file):
    upper = files.stk(layout="CovarianceTimePos", entries=lambda time: covariance(time)[np.triu_indices(3)])
    for text in (upper, files.ocm(entries=lambda matrix: files.lower(matrix[:3, :3]), COV_TYPE="CARTP")):
        np.testing.assert_allclose(load_file(text, epoch(60)).start.covariance_km2, covariance(60)[:3, :3], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "frame"),
    [("TEMEOfDate", "TEME of 2027-02-09T06:01"), ("TrueOfEpoch", "TOD of 2020"), ("Inertial", "GCRF")],
)
def test_stk_inertial_frames(load_file, name, frame):
    text = files.stk(CoordinateSystem=name, CoordinateSystemEpoch="1 Jan 2020 00:00:00")
    scenario = load_file(text, epoch(60))
    assert scenario.inertial_frame.startswith(frame)
    np.testing.assert_allclose(scenario.start.covariance_km2, covariance(60)[:3, :3], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "read_as"),
    [
        ("TEME_99900_HERON_0400600_Operational_1_UNCLASSIFIED.txt", "HERON at .* in TEME"),
        ("TEME_900_GREY_HERON_0400600_Special__UNCLASSIFIED.txt", "GREY_HERON at .* in TEME"),
        ("ITRF2014_J9900__0400600_Special__UNCLASSIFIED.txt", "J9900 at .* in ITRF"),
        ("mod_itc_2027.txt", "the object at .* in EME2000"),
    ],
)
def test_the_name_of_an_itc_file_gives_its_frame(load, tmp_path, name, read_as):
    (tmp_path / name).write_text(files.itc())
    assert re.match(f"start: {read_as}", load(f'file = "{name}"\n{epoch(0)}').notes[0])


def test_other_names_of_the_earth_fixed_frame(load_file):
    expected = load_file(files.oem(REF_FRAME="ITRF"), epoch(60) + SIGMA).start.mean_km
    stk = (files.stk(CoordinateSystem=name) for name in ("Fixed", "ITRF", "ITRF2020"))
    for text in (*stk, files.ocm(trajectory={"TRAJ_REF_FRAME": "FIXED_EARTH"})):
        np.testing.assert_allclose(load_file(text, epoch(60) + SIGMA).start.mean_km, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("name", "frame"), [("MOE_EARTH", "MOD"), ("TOE_EARTH", "TOD"), ("TEMEOFEPOCH", "TEME")])
def test_an_ocm_frame_of_epoch_at_a_relative_time(load_file, name, frame):
    text = files.ocm(trajectory={"TRAJ_REF_FRAME": name, "TRAJ_FRAME_EPOCH": -86400})
    assert load_file(text, epoch(60)).inertial_frame == f"{frame} of 2027-02-08T06:00:00 UTC"


def ocm_block(name, values, times=files.TIMES, **keywords):
    rows = "".join(f"{time} {files.words(values(time))}\n" for time in times)
    return f"{name}_START\n{files.kvn(**{f'{name}_REF_FRAME': 'EME2000'}, **keywords)}{rows}{name}_STOP\n"


def ocm_of(*blocks):
    return f"CCSDS_OCM_VERS = 3.0\nMETA_START\nEPOCH_TZERO = {date(0)}\nMETA_STOP\n{''.join(blocks)}"


def scaled_covariance(factor):
    return lambda time: files.lower(factor * covariance(time))


def test_the_first_cartesian_block_of_one_basis_holds(load_file):
    text = ocm_of(
        ocm_block("TRAJ", lambda time: np.ones(6), TRAJ_BASIS="PREDICTED", TRAJ_TYPE="KEPLERIAN"),
        ocm_block("TRAJ", state, TRAJ_BASIS="PREDICTED"),
        ocm_block("TRAJ", lambda time: state(time + 1), TRAJ_BASIS="PREDICTED", TRAJ_BASIS_ID=""),
        ocm_block("COV", scaled_covariance(9), COV_BASIS="PREDICTED", COV_TYPE="ADBARV"),
        ocm_block("COV", scaled_covariance(1), COV_BASIS="PREDICTED"),
        ocm_block("COV", scaled_covariance(4), COV_BASIS="PREDICTED", COV_BASIS_ID=""),
    )
    start = load_file(text, epoch(60)).start
    np.testing.assert_allclose(start.mean_km, state(60)[:3], rtol=1e-12)
    np.testing.assert_allclose(start.covariance_km2, covariance(60)[:3, :3], atol=1e-12)
    for key, message in (("TRAJ_BASIS_ID", "3 trajectories"), ("COV_BASIS_ID", "overlap in time")):
        with pytest.raises(InputError, match=message):
            load_file(text.replace(f"{key} = ", f"{key} = 2"), epoch(60))


def test_an_ocm_covariance_serves_only_the_trajectory_that_it_names(load_file):
    first = ocm_block("TRAJ", state, TRAJ_ID="A", USEABLE_STOP_TIME=120)
    second = ocm_block("TRAJ", state, TRAJ_ID="B", USEABLE_START_TIME=120)
    covariances = [ocm_block("COV", scaled_covariance(factor), TRAJ_ID=name) for name, factor in (("A", 1), ("B", 4))]
    for time, factor in ((60, 1), (120, 4), (180, 4)):
        start = load_file(ocm_of(first, second, *covariances), epoch(time)).start
        np.testing.assert_allclose(start.covariance_km2, factor * covariance(time)[:3, :3], atol=1e-12)
    with pytest.raises(InputError, match="has no covariance"):
        load_file(ocm_of(first, second, covariances[1]), epoch(60))


@pytest.mark.parametrize(("fraction", "seconds"), [("0", "00"), ("23", "00.023"), (230.0, "00.23"), (None, "00")])
def test_an_older_conjunction_keeps_its_milliseconds_apart(load_file, fraction, seconds):
    record = files.conjunction_record() | {"TCA": "2027-02-09 06:00:00", "TCA_FRACTION": fraction}
    assert f"06:00:{seconds} UTC" in load_file(json.dumps([record]), "object = 1").notes[0]


def by_sgp4(text, minutes):
    return Satrec.twoline2rv(*text.splitlines()[1:]).sgp4_tsince(minutes)[1:]


@pytest.mark.parametrize("name", [name for name in SAMPLES if name.startswith(("tle", "omm"))])
@pytest.mark.parametrize("days", [0, -2])
def test_mean_elements(load_file, name, days):
    make, keys = SAMPLES[name]
    scenario = load_file(make(), keys + (epoch(86400 * days) if days else ""))
    found = [scenario.start.mean_km, scenario.start_velocity_km_s]
    np.testing.assert_allclose(found, by_sgp4(files.tle(), 1440 * days), rtol=0, atol=1e-6)
    assert scenario.inertial_frame == f"TEME of {date(86400 * days)[:19]} UTC"


@pytest.mark.parametrize("choice", ['"J9900"', "189900", '"ibis"'])
def test_a_catalogue_with_alpha_5_numbers(load_file, choice):
    wanted = files.tle("0 IBIS", "J9900", motion="1.00270000")
    damaged = files.tle("EGRET", "00005").replace("47.0", "48.0")
    scenario = load_file(files.tle("") + damaged + wanted, f"object = {choice}\n{SIGMA}")
    np.testing.assert_allclose(scenario.start.mean_km, by_sgp4(wanted, 0)[0], rtol=0, atol=1e-5)


def test_the_nearest_of_an_objects_element_sets_is_taken(load_file):
    later = files.tle(day="27042.25000000")
    scenario = load_file(files.tle("TBA") + later + later, epoch(1.5 * 86400) + SIGMA)
    np.testing.assert_allclose(scenario.start.mean_km, by_sgp4(later, -720)[0], rtol=0, atol=1e-6)


def test_records_as_they_are_really_saved(load_file):
    spreadsheet = re.sub(r"(?<!:\d\d)\.", ",", files.csv(ELEMENTS, separator=";"))
    older = ELEMENTS | {"EPOCH": "2027-02-09 06:00:00", "EPOCH_MICROSECONDS": "5000"}
    spreadsheet = (
        spreadsheet.replace(";0;", ";0,0;").replace("MEAN_MOTION", "Mean motion").replace("2027-02-", "2027/2/")
    )
    for text, fraction in ((f"My satellites;;\n\n{spreadsheet};;;\n", ""), (json.dumps({"data": [older]}), ".005")):
        scenario = load_file(text, SIGMA)
        np.testing.assert_allclose(scenario.start.mean_km, by_sgp4(files.tle(), 0)[0], rtol=0, atol=1e-6)
        assert f"06:00:00{fraction} UTC" in scenario.notes[0]


def test_an_omm_has_its_covariance_at_its_own_epoch(load_file):
    text = files.omm(CX_X=1, CY_X=0, CY_Y=4, CZ_X=0, CZ_Y=0, CZ_Z=9)
    np.testing.assert_array_equal(load_file(text).start.covariance_km2, np.diag([1, 4, 9]))
    with pytest.raises(InputError, match="has a covariance only at"):
        load_file(text, epoch(60))


@pytest.mark.parametrize("write", [lambda *records: json.dumps(records), files.csv])
def test_space_tracks_conjunctions(load_file, write):
    text = write(files.conjunction_record(0), files.conjunction_record(100))
    for keys, time in (("object = 1\nmessage = 2", 100), (f'object = "EGRET"\n{epoch(0)}', 60)):
        start = load_file(text, keys).start
        np.testing.assert_allclose(start.mean_km, state(time)[:3], rtol=1e-14)
        np.testing.assert_allclose(start.covariance_km2, covariance(time)[:3, :3], atol=1e-12)
    with pytest.raises(InputError, match="choose with message = a number"):
        load_file(text, "object = 1")


def test_messages_of_several_kinds_in_one_file(load_file):
    attitude = "CCSDS_AEM_VERS = 1.0\nDATA_START\n2027-02-09T06:00:00 0 0 0 1\nDATA_STOP\n"
    other = files.oem([(time, state(time + 900)) for time in files.TIMES], OBJECT_NAME="EGRET")
    text = attitude + files.oem() + other + files.oem(files.table([300, 360]))
    for keys, time in (("HERON", 60), ("HERON", 300), ("HERON", 360), ("EGRET", 60)):
        scenario = load_file(text, f'object = "{keys}"\n{epoch(time)}{SIGMA}')
        np.testing.assert_allclose(scenario.start.mean_km, state(time + 900 * (keys == "EGRET"))[:3], rtol=1e-12)


@pytest.mark.parametrize("name", SAMPLES)
def test_files_as_people_save_them(load_file, name):
    make, keys = SAMPLES[name]
    text = make()
    untidy = "\n" + text.replace("\n", "  \r\n")
    expected = load_file(text, keys).start.describe()
    for data in (
        gzip.compress(text.encode()),
        f"```\n{text}\n```",
        untidy.encode("utf-16"),
        codecs.BOM_UTF8 + untidy.encode(),
    ):
        assert load_file(data, keys).start.describe() == expected


AT = epoch(60)
REFUSALS = {
    "covers 2027.*STK ephemeris": lambda: (files.stk(), ""),
    "covers 2027.*TDB.*Horizons": lambda: (files.horizons(), ""),
    "has no covariance.*Horizons": lambda: (files.horizons(), AT),
    "centre is the Sun, and": lambda: (
        files.horizons().replace("Earth (399)", "Sun (10)"),
        AT + "\nsigma_km = 1",
    ),
    "origin is the site 'Goldstone'": lambda: (files.horizons().replace("BODY CENTER", "Goldstone"), AT + SIGMA),
    "ask for geometric": lambda: (files.horizons().replace("GEOMETRIC", "ASTROMETRIC"), AT),
    "axes are 'FK4'": lambda: (files.horizons(frame="FK4"), AT),
    "axes are 'ICRF/J2000.0'": lambda: (files.horizons(frame="ICRF/J2000.0"), AT),
    "vector table of type 2": lambda: (files.horizons().replace("  VX  VY  VZ\n", ""), AT),
    "no line \\$\\$EOE": lambda: (files.horizons()[:-70], AT),
    "centre is 'Ceres'": lambda: (files.stk(CentralBody="Ceres", CoordinateSystem="ICRF"), AT),
    "CoordinateSystem is 'B1950'": lambda: (files.stk(CoordinateSystem="B1950"), AT),
    "TimeFormat is 'JDate'": lambda: (files.stk(TimeFormat="JDate"), AT),
    "tools differ": lambda: (files.stk(scale=1, DistanceUnit="Kilometers"), AT),
    "layout is 'EphemerisLLATimePos'": lambda: (files.stk().replace("EphemerisTimePosVel", "EphemerisLLATimePos"), AT),
    "needs the keyword ScenarioEpoch": lambda: (files.stk().replace("ScenarioEpoch", "#"), AT),
    "is outside the file": lambda: (files.stk(NumberOfEphemerisPoints=1), AT),
    "may be cut short": lambda: (files.stk()[:-20], AT),
    "TRAJ_TYPE is 'KEPLERIAN'": lambda: (files.ocm(trajectory={"TRAJ_TYPE": "KEPLERIAN"}), AT),
    "TRAJ_UNITS is": lambda: (files.ocm(trajectory={"TRAJ_UNITS": "[m, m, m, m/s, m/s, m/s]"}), AT),
    "TRAJ_FRAME_EPOCH is missing": lambda: (files.ocm(trajectory={"TRAJ_REF_FRAME": "TOE_EARTH"}), AT),
    "describes 2 objects.*'EGRET'": lambda: (
        "".join(files.ocm().replace("HERON", f"{name}\nOBJECT_DESIGNATOR = UNKNOWN") for name in ("HERON", "EGRET")),
        AT,
    ),
    "TCA_FRACTION is '23000'": lambda: (
        json.dumps(files.conjunction_record() | {"TCA": "2027-02-09 06:00:00", "TCA_FRACTION": 23000}),
        "object = 1",
    ),
    "PPT3": lambda: (files.omm(EPHEMERIS_TYPE=3), ""),
    "2 trajectories": lambda: (re.sub("(?s)TRAJ_START.*TRAJ_STOP\n", r"\g<0>\g<0>", files.ocm()), AT),
    "overlap in time": lambda: (re.sub("(?s)COV_START.*COV_STOP\n", r"\g<0>\g<0>", files.ocm()), AT),
    "frame is 'made up'.*ITC": lambda: (files.itc().replace("UVW\n", ""), AT),
    "several messages about HERON": lambda: (files.oem() + files.oem(), AT),
    "describes 2 objects.*'HERON' \\(99900\\)": lambda: (files.tle() + files.tle("EGRET", "99901"), ""),
    "2 objects of that name": lambda: (files.tle() + files.tle(number="99901"), 'object = "HERON"'),
    "has no object 5": lambda: (files.tle(), "object = 5"),
    "checksum": lambda: (files.tle().replace("47.0", "48.0"), ""),
    "columns of a TLE": lambda: (re.sub(" +", " ", files.tle()), ""),
    "SGP4-XP": lambda: (files.tle(kind="4"), ""),
    "30 days on either side": lambda: (files.tle(), epoch(86400 * 40)),
    "SGP4 gives no state": lambda: (files.tle(motion="16.30000000", drag=" 50000-1"), epoch(86400 * 5)),
    "MEAN_ELEMENT_THEORY is 'DSST'": lambda: (files.omm(MEAN_ELEMENT_THEORY="DSST"), ""),
    "cdm_public": lambda: ('[{"TCA": "2027-02-09T06:00:00", "SAT_1_ID": "1"}]', ""),
    "no record of an OMM": lambda: ('{"error": "You must be logged in"}', ""),
    "two values for EPOCH": lambda: ('{"EPOCH": "a", "EPOCH": "b"}', ""),
    "nests more than 32": lambda: ('{"a":' * 5000 + "1" + "}" * 5000, ""),
    "a web page": lambda: ("<!DOCTYPE html>\n<html></html>", ""),
    "has no position, which is a line": lambda: ("#cP2027  2  9  6  0  0.00000000\nPG01 1.0 2.0 3.0\n", ""),
    "a SPICE kernel of another kind": lambda: (b"DAF/CK  \0\0\0", ""),
    "without its version line": lambda: (files.oem().partition("\n")[2], AT),
    "damaged gzip": lambda: (gzip.compress(files.tle().encode())[:-9], ""),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(load_file, message):
    with pytest.raises(InputError, match=message):
        load_file(*REFUSALS[message]())


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_has_the_size_limit(load_file, monkeypatch, name):
    monkeypatch.setattr(formats, "ORBIT_LIMIT_BYTES", 200)
    with pytest.raises(InputError, match="over the limit"):
        load_file(SAMPLES[name][0](), SAMPLES[name][1])


def test_limits_on_unpacking_and_on_messages(load_file, monkeypatch):
    monkeypatch.setattr(orbit, "MOST_MESSAGES", 1)
    for text in (*(SAMPLES[name][0]() for name in SAMPLES if name.startswith(("tle", "omm"))), 2 * files.horizons()):
        with pytest.raises(InputError, match="more than the limit of 1 messages"):
            load_file(text)
    monkeypatch.setattr(formats, "TEXT_LIMIT_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        load_file(gzip.compress(b" " * 2**21))


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time_utc,x,y,z", lambda time: f"{date(time)},{files.words(state(time)[:3], ',')}", epoch(0)),
        ("Time (s);x;y;z", lambda time: f"{time};{files.words(state(20 * time)[:3], ';')}", ""),
        ("", lambda time: f"{date(time)} {files.words(state(time))}", ""),
        ("", lambda time: files.words(state(time)[:3]), ""),
        ("", lambda time: f"{time} {files.words(state(time)[:3])}", 'columns = ["", "x", "y", "z"]'),
    ],
)
def test_a_trajectory_is_no_cloud(load_file, header, row, keys):
    with pytest.raises(InputError, match="it is a time series, and not a cloud"):
        load_file("\n".join([header, *map(row, range(0, 300, 30))]), keys)


@pytest.mark.parametrize("times", [np.zeros(50), np.random.default_rng(1).random(50)])
def test_a_cloud_may_have_a_column_of_times(load_file, times):
    points = state(0)[:3] + np.random.default_rng(0).normal(size=(50, 3))
    rows = [f"{date(time)},{files.words(point, ',')}" for time, point in zip(times, points, strict=True)]
    scenario = load_file(gzip.compress("\n".join(["epoch,x,y,z", *rows]).encode()))
    np.testing.assert_allclose(scenario.start.mean_km, points.mean(axis=0))
