"""Fixtures that write scenarios and load them."""

from pathlib import Path

import pytest

from lambert_hpc.scenario.load import load_scenario

FAR_CLOUD = "mean_km = [-14600, 2500, 7000]\nsigma_km = [20, 10, 5]"
NEAR_CLOUD = "mean_km = [5000, 10000, 2100]\nsigma_km = [5, 10, 2]"


def write_anew(path, content):
    """Some file systems wait for the disk when a file is overwritten, but not when it is new."""
    path.unlink(missing_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[1] / "run" / "scenarios"


@pytest.fixture
def load(tmp_path):
    """Load a valid scenario, with the text of any section replaced."""

    def load(start=NEAR_CLOUD, target=FAR_CLOUD, transfer="flight_time_s = 3600\nepsilon_km2_s = 1", **others):
        sections = {"transfer": transfer, "start": start, "target": target, **others}
        write_anew(tmp_path / "case.toml", "".join(f"[{name}]\n{text}\n" for name, text in sections.items()))
        return load_scenario(tmp_path / "case.toml")

    return load


@pytest.fixture
def load_file(load, tmp_path):
    """Load a scenario whose start is a file with this content, and with these keys beside it."""

    def load_file(content, keys="", **sections):
        write_anew(tmp_path / "start.dat", content)
        return load(f'file = "start.dat"\n{keys}', **sections)

    return load_file
