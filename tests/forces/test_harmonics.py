"""Spherical harmonics against SciPy's Legendre functions, and fields from ICGEM files."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import lpmv

import lambert_hpc as lh
from lambert_hpc.forces.choice import Choice
from lambert_hpc.forces.harmonics import GravityField
from lambert_hpc.forces.icgem import read_icgem
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.route.legs import plan_route

HEAD = "A made-up rock\nmodelname ROCK\ngravity_constant 5.0D+09\nradius 1.0e5\nmax_degree 3\n{}\nend_of_head =====\n"
TERMS = "gfc 0 0 1.0 0.0\ngfc 2 0 -2.0e-2 0 1e-9 0\ngfc 2 2 1.5e-2 -4e-3\ngfc 3 1 3e-3 2e-3\ngfc 3 3 -1e-3 2e-3\n"


def norm(n, m):
    return math.sqrt((2 - (m == 0)) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))


def series(field, points, degree):
    """V beyond the point mass, in the body's axes."""
    radius, longitude, total = np.linalg.norm(points, axis=-1), np.arctan2(points[..., 1], points[..., 0]), 0
    for n, m in np.transpose(np.tril_indices(degree + 1))[3:].tolist():
        c, s = field.coefficients[:, n, m]
        legendre = (-1) ** m * norm(n, m) * lpmv(m, n, points[..., 2] / radius)
        total += (field.radius_km / radius) ** n * legendre * (c * np.cos(m * longitude) + s * np.sin(m * longitude))
    return -field.mu_km3_s2 / radius * total


def written(tmp_path, terms=TERMS, keys=""):
    (tmp_path / "rock.gfc").write_text(HEAD.format(keys) + terms)
    return tmp_path / "rock.gfc"


def low_orbit(gravity, **settings):
    ends = lh.Gaussian([6900, 0, 0], sigma_km=0.05), lh.Gaussian([0, 4900, 4900], sigma_km=0.05)
    return lh.Scenario(1400, 0, *ends, gravity, **settings)


def test_the_built_in_field_has_the_published_coefficients():
    terms = GravityField.egm2008().coefficients
    assert terms[:, 2, 2].tolist() == pytest.approx([2.43938357328313e-06, -1.40027370385934e-06], rel=1e-14)
    assert terms[0, 3, 0] == pytest.approx(9.57161207093473e-07, rel=1e-14)
    assert not np.triu(terms, 1).any()
    assert not terms[1, :, 0].any()


def test_with_the_kernels_j2_the_series_is_scipys():
    choice = Choice(low_orbit(lh.Gravity(degree=30, spin_deg_s=0.004, prime_meridian_deg=25)))
    model, gravity = choice.settled([])[0], choice.scenario.gravity
    points = np.random.default_rng(0).normal(size=(40, 3))
    points *= 6700 / np.linalg.norm(points, axis=1, keepdims=True)
    found = model(points[None], np.array([500.0]))[0] + gravity.potential(points) + gravity.mu_km3_s2 / 6700
    turned = Rotation.from_euler("z", -27, degrees=True).apply(points)
    np.testing.assert_allclose(found, series(GravityField.egm2008(), turned, 30), rtol=0, atol=1e-11)


def test_an_arc_about_a_lumpy_turning_rock_arrives(tmp_path):
    path = written(tmp_path)
    gravity = lh.Gravity(5.0, radius_km=110, field=path, spin_deg_s=0.01)
    ends = lh.Gaussian([200, 0, 0], sigma_km=0.2), lh.Gaussian([-30, 180, 90], sigma_km=0.2)
    summary, field = lh.solve(lh.Scenario(2200, 0, *ends, gravity)), read_icgem(path, None)

    def rates(time, state):
        points = Rotation.from_euler("z", -0.01 * time, degrees=True).apply(
            state[:3] + 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
        )
        ahead, behind = series(field, points, 3).reshape(2, 3)
        return np.append(state[3:], (behind - ahead) / 2e-3 - 5 * state[:3] / np.linalg.norm(state[:3]) ** 3)

    launch = np.append(ends[0].mean_km, summary["arc"]["departure_velocity_km_s"])
    arrival = solve_ivp(rates, (0, 2200), launch, "DOP853", rtol=1e-9, atol=1e-9).y[:3, -1]
    assert np.linalg.norm(arrival - ends[1].mean_km) < 1e-3
    assert [summary["forces"][key] for key in ("field", "degree", "order")] == ["ROCK", 3, 3]


def test_a_finer_target_takes_a_higher_degree():
    def degree(sigma_km):
        scenario = low_orbit(lh.Gravity(), epoch="2024-03-01")
        target = lh.Gaussian(scenario.target.mean_km, sigma_km=sigma_km)
        return plan_route(lh.Scenario(1400, 0, scenario.start, target, epoch="2024-03-01")).forces["degree"]

    assert degree(100) == 2 < degree(1) < degree(0.02)


def test_unnormalised_terms_are_normalised(tmp_path):
    plain = read_icgem(written(tmp_path), None).coefficients
    other = read_icgem(written(tmp_path, keys="norm unnormalized"), None).coefficients
    assert other[:, 3, 1] == pytest.approx(plain[:, 3, 1] / norm(3, 1))


@pytest.mark.parametrize(
    ("keys", "terms"),
    [
        ("", "gfct 3 0 1e-3 0 0 0 20200101\ntrnd 3 0 2e-4 0 0 0\nacos 3 0 5e-5 0 0 0 8.0\nasin 3 0 7e-5 0 0 0 16.0\n"),
        (
            "format icgem2.0",
            "gfct 3 0 9 0 0 0 20100101.0000 20200101.0000\ngfct 3 0 1e-3 0 0 0 20200101.0000 20300101.0000\n"
            "trnd 3 0 2e-4 0 0 0 20200101.0000 20300101.0000\nacos 3 0 5e-5 0 0 0 20200101.0000 20300101.0000 8.0\n"
            "asin 3 0 7e-5 0 0 0 20200101.0000 20300101.0000 16.0\n",
        ),
    ],
)
def test_terms_that_change_are_taken_at_the_epoch(tmp_path, keys, terms):
    field = read_icgem(written(tmp_path, TERMS + terms, keys), Epoch.parse("2024-01-01", "UTC"))
    assert field.coefficients[0, 3, 0] == pytest.approx(1e-3 + 4 * 2e-4 - 5e-5 + 7e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("gfc 2 0 -2e-2 0\n", "degree 3: is it cut short"),
        (TERMS + "gfc 2 2 1 1\n", "line 13: degree 2 and order 2 come twice"),
        (TERMS + "gfc 3 4 1 1\n", "line 13: a term has"),
        (TERMS + "gfc 3 2 1,5 1\n", "line 13: a coefficient is '1,5'"),
    ],
)
def test_a_faulty_field_is_refused(tmp_path, terms, message):
    with pytest.raises(lh.InputError, match=message):
        read_icgem(written(tmp_path, terms), None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"degree": 4}, "turn with the body: give .transfer. epoch"),
        ({"degree": 200, "order": 0}, "EGM2008 has only 120"),
        ({"third_bodies": ["Moon"]}, "need a date"),
        ({"body": "Venus", "degree": 4}, "name an ICGEM file"),
        ({"field": "rock.gfc"}, "is the field of a body with mu_km3_s2 = 5,"),
    ],
)
def test_forces_that_cannot_be_had_are_refused(tmp_path, monkeypatch, keys, message):
    monkeypatch.chdir(written(tmp_path).parent)
    with pytest.raises(lh.InputError, match=message):
        plan_route(low_orbit(lh.Gravity(**keys)))
