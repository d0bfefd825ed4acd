"""Damaged files either load as a sound scenario or raise InputError: never another error, a warning or a hang."""

import gzip
import io
import json
import random
import re

import numpy as np
import pytest

from lambert_hpc.errors import InputError
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.scenario.record import scenario_record
from loading import write_anew
from orbit_files import SAMPLES

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = 70
PIECES = [
    *"\n\r\t\0 =[]{}<>/&#\"',;.-_:\\é²٣",
    *("", "0", "-1", "1e30", "1e-30", "1e-320", "1e999", "nan", "inf", "true", "[]", "{}", '"x"', "[[1]]", "9" * 5000),
    *("[0, 0, 0]", "1979-05-27", "META_START", "COVARIANCE_START", "COVARIANCE_STOP", "OBJECT", "RTN", "ITRF", "TEME"),
]


def damaged(data, generator):
    """With a few words replaced, lines moved, bytes changed, or the end cut off."""
    for _ in range(generator.randint(1, 2)):
        how, place = generator.randrange(8), generator.randrange(len(data) + 1)
        piece = generator.choice(PIECES).encode()
        words = list(re.finditer(rb"[\w.+-]+" if how < 2 else rb"(?<== ).+|(?<=>)[^<\n]+", data))
        if how < 4 and words:
            word = generator.choice(words)
            data = data[: word.start()] + piece + data[word.end() :]
        elif how == 4:
            lines = data.split(b"\n")
            lines[generator.randrange(len(lines))] = generator.choice(lines)
            data = b"\n".join(lines)
        elif how == 5:
            data = data[:place] + generator.randbytes(1) + data[place + 1 :]
        else:
            data = data[:place] + (piece + data[place:] if how == 6 else b"")
    return data


def check_damaged_copies(data, load):
    generator, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        try:
            scenario = load(damaged(data, generator))
        except InputError as error:
            refused += 1
            message = str(error)
        else:
            message = ""
            json.dumps(scenario_record(scenario), allow_nan=False)
            assert np.linalg.eigvalsh(scenario.start.covariance_km2)[0] > 0
        assert len(message) < 1000
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("name", ["split.toml", "uniform.toml", "ccsds.toml", "conjunction.toml"])
def test_scenarios(examples, tmp_path, name):
    def load(data):
        write_anew(tmp_path / name, data)
        return load_scenario(tmp_path / name)

    (tmp_path / "data").symlink_to(examples / "data")
    settings = b'[grid]\npoints = [8, 9, 10]\n[solver]\nmethod = "pde"\ntolerance = 1e-4\n[gravity]\nj2 = 0.001\n'
    check_damaged_copies((examples / name).read_bytes() + settings, load)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("chaser.opm", ""),
        ("needle.xml", ""),
        ("conjunction.cdm", "object = 1"),
        ("station.oem", "epoch = 2026-03-20T12:31:10"),
    ],
)
def test_messages(examples, load_file, name, keys):
    check_damaged_copies((examples / "data" / name).read_bytes(), lambda data: load_file(data, keys))


@pytest.mark.parametrize("name", SAMPLES)
def test_other_orbit_files(load_file, name):
    make, keys = SAMPLES[name]
    check_damaged_copies(make().encode(), lambda data: load_file(data, keys))


def test_compressed_files(examples, load_file):
    data, generator = gzip.compress((examples / "data/chaser.opm").read_bytes(), mtime=0), random.Random(0)
    for place in generator.sample(range(10, len(data) - 9), 20):
        for copy in (data[:place], data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]):
            with pytest.raises(InputError, match="damaged gzip"):
                load_file(copy)


@pytest.mark.parametrize("form", ["csv", "semicolons", "npy"])
def test_samples(examples, load_file, form):
    lines, buffer = (examples / "data/particles.csv").read_bytes().splitlines()[:9], io.BytesIO()
    np.save(buffer, np.loadtxt(lines[1:], delimiter=","))
    text = b"\n".join(lines)
    forms = {"csv": text, "semicolons": text.replace(b",", b";").replace(b".", b","), "npy": buffer.getvalue()}
    check_damaged_copies(forms[form], load_file)
