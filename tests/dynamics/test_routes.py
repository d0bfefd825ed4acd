"""Every two-body route, and the warnings that come of them."""

import argparse
import re

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from lambert_hpc import Gaussian, Gravity, InputError, Scenario
from lambert_hpc.cli import report, solve
from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.delta_v import route_warnings
from lambert_hpc.dynamics.kepler import conics

MU = Gravity().mu_km3_s2
POSITION_KM, VELOCITY_KM_S = np.array([7000.0, 0, 0]), np.array([0.1, 4.7, 5.9])


def flown(gravity, position, velocity, duration):
    def rates(_, state):
        return [*state[3:], *-gravity.gradient(state[:3])]

    return solve_ivp(
        rates, (0, duration), [*position, *velocity], "DOP853", rtol=1e-11, atol=1e-11, dense_output=True
    ).sol


@pytest.mark.parametrize("seed", range(5))
def test_every_conic_arrives_and_knows_its_lowest_point(seed):
    generator = np.random.default_rng(seed)
    angle, radii = generator.uniform(0.6, 3.1), generator.uniform(7000, 12000, (2, 1))
    start, target = Rotation.random(random_state=seed).apply(radii * [[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    duration = generator.uniform(600, 2000) if seed == 0 else generator.uniform(24000, 28000)
    found = list(conics(MU, start, target, duration))
    assert [(c.long_way, c.revolutions) for c in found[:2]] == [(False, 0), (True, 0)]
    assert len(found) % 2 == 0
    assert len(found) >= (4 if seed else 2)
    for conic in (conic for conic in found if conic.lowest_radius_km > 300):
        path = flown(Gravity(MU, 0), start, conic.departure_km_s, duration)(np.linspace(0, duration, 40001)).T
        np.testing.assert_allclose(path[-1], [*target, *conic.arrival_km_s], atol=0.05)
        assert np.linalg.norm(path[:, :3], axis=1).min() == pytest.approx(conic.lowest_radius_km, rel=1e-3)
        units = path[:, :3] / np.linalg.norm(path[:, :3], axis=1)[:, None]
        swept = np.linalg.norm(np.diff(units, axis=0), axis=1).sum()
        assert swept // np.pi == 2 * conic.revolutions + conic.long_way


@pytest.mark.parametrize(
    ("duration", "expected"),
    [(1500, []), (4300, ["against the direction", "the long way round would"]), (7300, ["after 1 full revolution"])],
)
def test_a_coast_that_the_short_way_cannot_follow_earns_warnings(duration, expected):
    end = flown(Gravity(), POSITION_KM, VELOCITY_KM_S, duration)(duration)
    arc = lambert_arc(Gravity(), POSITION_KM, end[:3], duration)
    for orbits in (VELOCITY_KM_S, end[3:]), (VELOCITY_KM_S, None):
        warnings = list(route_warnings(arc, orbits))
        assert len(warnings) == len(expected)
        assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_the_burns_of_a_known_transfer_are_printed():
    end = flown(Gravity(), POSITION_KM, VELOCITY_KM_S, 1500)(1500)
    start, target = (Gaussian(mean, sigma_km=[1] * 3) for mean in (POSITION_KM, end[:3]))
    orbits = {"start_velocity_km_s": VELOCITY_KM_S - [0.03, 0, 0.04], "target_velocity_km_s": end[3:] - [0, 0.2, 0]}
    arc = lambert_arc(Gravity(), POSITION_KM, end[:3], 1500)
    lines = list(report.arc(Scenario(1500, 0, start, target, **orbits), arc))
    assert "0.050000 km/s at departure and 0.200000 km/s at arrival" in lines[-1]


def refused_solve(folder, capsys, refusal, duration, start, target, dry_run=True):
    """What `solve` prints before it refuses the transfer between two states."""
    text = f"[transfer]\nflight_time_s = {duration}\nepsilon_km2_s = 1e-5\n"
    for name, (mean, velocity, sigma) in {"start": start, "target": target}.items():
        text += f"[{name}]\nmean_km = {np.array(mean).tolist()}\nvelocity_km_s = {np.array(velocity).tolist()}\n"
        text += f"sigma_km = {sigma}\n"
    (folder / "a.toml").write_text(text)
    solve.add_arguments(parser := argparse.ArgumentParser())
    words = [str(folder / "a.toml"), "--out", str(folder / "out"), *["--dry-run"] * dry_run]
    with pytest.raises(InputError, match=refusal):
        solve.run(parser.parse_args(words), MPI.COMM_SELF)
    assert not (folder / "out").exists()
    return capsys.readouterr().out


NORTH_KM, NORTH_KM_S = np.array([3600.0, 5400, 2500]), np.array([-5.65, 1.55, 4.8])
HALF_ORBIT_S = 2888


@pytest.mark.parametrize("dry_run", [True, False])
@pytest.mark.parametrize(
    ("duration", "sigma_km", "refusal", "warning"),
    [(HALF_ORBIT_S, 0.1, "conjugate point", True), (2800, 150, "too near 180", False)],
)
def test_a_refused_transfer_still_shows_its_arc(tmp_path, capsys, dry_run, duration, sigma_km, refusal, warning):
    end = flown(Gravity(), NORTH_KM, NORTH_KM_S, duration)(duration)
    ends = (NORTH_KM, NORTH_KM_S, sigma_km), (end[:3], end[3:], sigma_km)
    printed = refused_solve(tmp_path, capsys, refusal, duration, *ends, dry_run)
    leaves = np.array(re.search(r"leaves at \((.*?)\)", printed)[1].split(","), dtype=float)
    arrival = flown(Gravity(), NORTH_KM, leaves, duration)(duration)
    np.testing.assert_allclose(arrival[:3], end[:3], atol=0.02)
    burns = np.array(re.findall(r"(\S+) km/s at", printed), dtype=float)
    np.testing.assert_allclose(burns, np.linalg.norm([leaves - NORTH_KM_S, arrival[3:] - end[3:]], axis=1), atol=1e-4)
    assert ("own plane would take about 0.00 km/s" in printed) == warning


def test_an_arc_through_the_earth_is_shown_and_none_between_opposite_ends(tmp_path, capsys):
    end = flown(Gravity(), POSITION_KM, VELOCITY_KM_S, 3300)(3300)
    start = POSITION_KM, VELOCITY_KM_S, 1
    printed = refused_solve(tmp_path, capsys, "through the Earth", 900, start, (end[:3], end[3:], 1))
    assert all(words in printed for words in ("lowest altitude -", "delta-v", "against the direction"))
    assert "sweeps" not in refused_solve(tmp_path, capsys, "too near 180", 2900, start, (-POSITION_KM, end[3:], 1))


def test_a_coast_of_half_an_orbit_is_found_from_either_end():
    end = flown(Gravity(), NORTH_KM, NORTH_KM_S, HALF_ORBIT_S)(HALF_ORBIT_S)
    arc = lambert_arc(Gravity(), NORTH_KM, end[:3], HALF_ORBIT_S)
    for orbits in (NORTH_KM_S, None), (None, end[3:]):
        assert "would take about 0.00 km/s" in list(route_warnings(arc, orbits))[-1]
