"""The contract that every kind of endpoint keeps, and each kind against an independent answer."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

from lambert_hpc.endpoints.cloud import SampleCloud
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.gridded import GriddedDensity
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.endpoints.log_density import LogDensity
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid
from lambert_hpc.errors import InputError

CENTRE = np.array([5000.0, 10000.0, 2100.0])
AXES = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
TURN = Rotation.from_rotvec([-0.9, 0.2, 0.4]).as_matrix()
NEEDLE_SIGMAS = np.array([0.003, 10.0, 0.02])


def bent_samples(count):
    a, b, c = np.random.default_rng(0).standard_normal((3, count))
    return CENTRE + np.column_stack([30 * a, 10 * b + 4 * a**2, 5 * c]) @ AXES, np.exp(-0.1 * (a - 1) ** 2)


def lopsided_values():
    x, y, z = np.ogrid[-1:1:70j, -1:1:21j, -1:1:12j]
    return np.maximum(1 - x**2 - y**2 - z**2, 0) * (2 + x + y * z)


def needle_log(points):
    return 7 - 0.5 * (((points - CENTRE) @ AXES.T / NEEDLE_SIGMAS) ** 2).sum(axis=1)


def half_ball_log(points):
    return np.log(1.0 * ((np.linalg.norm(points - CENTRE, axis=1) < 10) & (points[:, 2] > CENTRE[2])))


MAKERS = {
    "needle": lambda: Gaussian(CENTRE, AXES.T * NEEDLE_SIGMAS**2 @ AXES),
    "mixture": lambda: Mixture([3, 1], [Gaussian(CENTRE, sigma_km=[9, 5, 7]), Gaussian(CENTRE + 20, sigma_km=4)]),
    "box": lambda: UniformBox(CENTRE, [30, 2, 7], AXES),
    "ellipsoid": lambda: UniformEllipsoid(CENTRE, [30, 2, 7], AXES),
    "samples": lambda: SampleCloud(*bent_samples(500)),
    "gridded": lambda: GriddedDensity(lopsided_values(), CENTRE, [0.5, 1, 3], AXES),
    "function": lambda: LogDensity(needle_log, CENTRE - 90, CENTRE + 100),
    "function with edges": lambda: LogDensity(half_ball_log, CENTRE - 15, CENTRE + 15),
}
every_kind = pytest.mark.parametrize("kind", MAKERS)


@cache
def made(kind):
    return MAKERS[kind]()


@cache
def draws_of(kind):
    return made(kind).sample(100_000, np.random.default_rng(8))


def whitening_of(endpoint, turn=TURN):
    return turn @ np.linalg.inv(np.linalg.cholesky(endpoint.covariance_km2))


def lattice_for(endpoint, whitening, shift=0.0):
    lower, upper = endpoint.extent(whitening, 1e-9)
    spacing, root = endpoint.finest_scale(whitening), np.linalg.inv(whitening)
    counts = np.ceil((upper - lower) / spacing).astype(int) + 2
    return Lattice(endpoint.mean_km + root @ (lower - shift * spacing), root * spacing, tuple(counts[::-1]))


def grid_errors(endpoint, whitening, lattice):
    mass = np.exp(endpoint.log_density_on(lattice)).ravel() * abs(np.linalg.det(lattice.steps_km))
    xi = (lattice.points().reshape(-1, 3) - endpoint.mean_km) @ whitening.T
    return abs(mass.sum() - 1), np.abs(mass @ xi).max(), np.abs(xi.T * mass @ xi / mass.sum() - np.eye(3)).max()


@every_kind
def test_a_grid_at_the_finest_scale_holds_the_mass_and_moments(kind):
    endpoint = made(kind)
    whitening = whitening_of(endpoint)
    mass, mean, covariance = grid_errors(endpoint, whitening, lattice_for(endpoint, whitening))
    assert max(mass, mean) < (1e-5 if endpoint.smooth else 3e-3)
    assert covariance < (1e-4 if endpoint.smooth else 0.01)


@pytest.mark.parametrize("shift", np.linspace(0, 0.9, 5))
def test_cell_averages_of_a_box_along_the_grid_are_exact(shift):
    box = UniformBox(CENTRE, [30, 2, 7])
    whitening = whitening_of(box, np.eye(3))
    mass, _, covariance = grid_errors(box, whitening, lattice_for(box, whitening, shift))
    assert mass < 1e-10
    assert covariance < 0.01


@every_kind
def test_blocks_of_a_lattice_agree_with_the_whole(kind):
    endpoint = made(kind)
    steps = np.linalg.inv(whitening_of(endpoint)) * [0.31, 0.43, 0.37]
    origin = endpoint.mean_km - steps @ [6.1, 5.2, 4.3]
    whole = np.exp(endpoint.log_density_on(Lattice(origin, steps, (9, 11, 13))))
    block = np.exp(endpoint.log_density_on(Lattice(origin + steps @ [4, 1, 3], steps, (2, 7, 9))))
    np.testing.assert_allclose(block, whole[3:5, 1:8, 4:], rtol=1e-7, atol=1e-9 * whole.max())


@every_kind
def test_draws_have_the_moments_and_keep_to_the_extent(kind):
    endpoint, count = made(kind), 40_000
    whitening = whitening_of(endpoint)
    draws = endpoint.sample(count, np.random.default_rng(1)) if endpoint.smooth else draws_of(kind)[:count]
    xi = (draws - endpoint.mean_km) @ whitening.T
    assert np.abs(xi.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(xi.T) - np.eye(3)).max() < 0.03
    assert np.isfinite(endpoint.log_density(draws)).all()
    lower, upper = endpoint.extent(whitening, 0.01)
    assert max((xi < lower).mean(axis=0).max(), (xi > upper).mean(axis=0).max()) < 0.012


@every_kind
def test_points_of_any_shape_and_distance(kind):
    endpoint = made(kind)
    assert endpoint.log_density(endpoint.mean_km).shape == ()
    assert endpoint.log_density(np.zeros((0, 3))).shape == (0,)
    assert (endpoint.log_density(np.full((2, 4, 3), 1e9)) < -1e6).all()
    assert (endpoint.log_density_on(Lattice(np.zeros(3), np.eye(3), (2, 2, 2))) < -1e3).all()
    assert endpoint.sample(0, np.random.default_rng(0)).shape == (0, 3)


def test_descriptions_differ_and_repeat():
    points, weights = bent_samples(500)
    others = [SampleCloud(points), SampleCloud(points, weights, 0.5)]
    others.append(GriddedDensity(lopsided_values()[::-1], CENTRE, [0.5, 1, 3], AXES))
    records = [json.dumps(endpoint.describe()) for endpoint in [*map(made, MAKERS), *others]]
    assert len(set(records)) == len(records)
    assert json.dumps(MAKERS["samples"]().describe()) in records


def test_a_needle_far_from_the_origin_keeps_its_digits():
    white = np.random.default_rng(2).standard_normal((200, 3))
    exact = stats.norm.logpdf(white).sum(axis=1) - np.log(NEEDLE_SIGMAS).sum()
    points = CENTRE + (white * NEEDLE_SIGMAS) @ AXES
    np.testing.assert_allclose(made("needle").log_density(points), exact, atol=1e-7)
    np.testing.assert_allclose(made("function").log_density(points), exact, atol=1e-7)
    assert made("function").smooth


def test_a_mixture_is_the_sum_of_its_parts():
    points = CENTRE + 30 * np.random.default_rng(3).standard_normal((200, 3))
    first = stats.multivariate_normal(CENTRE, [81, 25, 49]).logpdf(points) + np.log(0.75)
    second = stats.multivariate_normal(CENTRE + 20, 16).logpdf(points) + np.log(0.25)
    np.testing.assert_allclose(made("mixture").log_density(points), np.logaddexp(first, second), rtol=1e-12)


def test_a_function_with_edges_has_the_moments_of_its_shape():
    half_ball = made("function with edges")
    assert not half_ball.smooth
    np.testing.assert_allclose(half_ball.mean_km, CENTRE + np.array([0, 0, 3.75]), atol=0.03, rtol=0)
    np.testing.assert_allclose(np.diag(half_ball.covariance_km2), [20, 20, 20 - 3.75**2], rtol=0.01)


@pytest.mark.parametrize("kind", ["box", "ellipsoid", "gridded", "function with edges"])
def test_the_entropy_is_minus_the_mean_log_density_of_draws(kind):
    logs = made(kind).log_density(draws_of(kind))
    assert made(kind).entropy == pytest.approx(-logs.mean(), abs=1e-9 + 4 * logs.std() / 300)


@pytest.mark.parametrize("shape", [(2, 3, 4), (64, 65, 3), (130, 63, 128)])
def test_the_entropy_of_a_constant_table_is_that_of_three_trapezia(shape):
    exact = sum(np.log(0.5 * count) + 0.5 / count for count in shape)
    assert GriddedDensity(np.ones(shape), CENTRE, 0.5).entropy == pytest.approx(exact, abs=1e-3)


def test_a_cloud_is_the_stated_kernel_sum_with_the_samples_moments():
    (points, weights), cloud = bent_samples(500), made("samples")
    mean, covariance = np.average(points, 0, weights), np.cov(points.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(cloud.mean_km, mean, rtol=1e-13)
    np.testing.assert_allclose(cloud.covariance_km2, covariance, rtol=1e-10)
    h = (0.8 * (weights**2).sum() / weights.sum() ** 2) ** (1 / 7)
    probes = cloud.sample(300, np.random.default_rng(4))
    kernels = stats.multivariate_normal(cov=h**2 * covariance).pdf(
        probes[:, None] - mean - np.sqrt(1 - h**2) * (points - mean)
    )
    l1_distance = np.abs(kernels @ weights / weights.sum() / np.exp(cloud.log_density(probes)) - 1).mean()
    assert l1_distance < 0.01


def test_gridded_values_are_trilinear_and_read_in_small_blocks():
    values, sizes = np.random.default_rng(5).random((150, 140, 130)), []

    class Watched:
        shape = values.shape

        def __getitem__(self, block):
            sizes.append(values[block].size)
            return values[block]

    density = GriddedDensity(Watched(), CENTRE, 2.0)
    indices = np.random.default_rng(6).uniform(-3, 153, (2000, 3))
    nodes = [np.arange(-1, count + 1) for count in values.shape]
    exact = RegularGridInterpolator(nodes, np.pad(values, 1), bounds_error=False, fill_value=0)(indices)
    np.testing.assert_allclose(np.exp(density.log_density(CENTRE + 2 * indices)), exact / (8 * values.sum()), 1e-7)
    assert max(sizes) < 0.6 * values.size
    sizes.clear()
    density.log_density_on(Lattice(CENTRE + 100, 2 * np.eye(3), (4, 4, 4)))
    assert 0 < sum(sizes) <= 7**3


FLAT = CENTRE + np.random.default_rng(7).standard_normal((50, 2)) @ np.array([[1, 0, 0], [0, 0.6, -0.8]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(CENTRE, sigma_km=[1, 0, 1]), r"flat.*\(0, 1, 0\)"),
        (lambda: Gaussian(CENTRE, sigma_km=0), "single point"),
        (lambda: Gaussian(CENTRE, sigma_km=[1, -1, 1]), "must be positive"),
        (lambda: Gaussian(CENTRE, [[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "eigenvalues are -1, 1, 3"),
        (lambda: Gaussian(CENTRE, [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]), "not symmetric"),
        (lambda: Gaussian(CENTRE), "exactly one"),
        (lambda: Gaussian([1, np.nan, 0], sigma_km=1), "finite"),
        (lambda: Mixture([0], [made("needle")]), "positive weight"),
        (lambda: UniformBox(CENTRE, [0, 0, 1]), r"line along \(0, 0, 1\)"),
        (lambda: UniformBox(CENTRE, 1, [[1, 0, 0], [1, 1, 0], [0, 0, 1]]), "perpendicular"),
        (lambda: SampleCloud(FLAT), r"flat.*\(0, 0.8, 0.6\)"),
        (lambda: SampleCloud([CENTRE]), "single point"),
        (lambda: SampleCloud(FLAT, -np.ones(50)), "sample 1 has the weight -1"),
        (lambda: SampleCloud(*bent_samples(500), bandwidth=0.01), "too fine for this cloud: use 0.0"),
        (lambda: GriddedDensity(np.zeros((3, 3, 3)), CENTRE, 1), "zero everywhere"),
        (lambda: GriddedDensity(np.full((3, 3, 3), np.nan), CENTRE, 1), r"\[0, 0, 0\] is nan"),
        (lambda: LogDensity(lambda x: np.full(len(x), np.nan), CENTRE, CENTRE + 1), "is nan at"),
        (lambda: LogDensity(lambda x: 0.0, CENTRE, CENTRE + 1), "one value a point"),
        (lambda: LogDensity(half_ball_log, CENTRE + 50, CENTRE + 60), "zero at every point"),
    ],
)
def test_bad_endpoints_are_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
