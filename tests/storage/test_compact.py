"""The compact form gives what the full form does, in a sixth of the room."""

import functools
import shutil
import zlib
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from lambert_hpc import InputError, OutputSettings, load_scenario, open_solution, solve
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.analysis.plots.draw import FIGURES
from lambert_hpc.analysis.plots.scene import read_scene
from lambert_hpc.analysis.verify.differences import Differences
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.cli.report import closing
from lambert_hpc.storage import compact, layout
from lambert_hpc.storage.writer import solution_bytes
from launch import TESTS, run_script
from small import contents

_NEEDLE = """
[transfer]
flight_time_s = 2000
epsilon_km2_s = {epsilon}
[start]
mean_km = [7000, 0, 0]
sigma_km = [0.015, 150, 0.05]
[target]
mean_km = [-3500, 6100, 900]
sigma_km = [0.1, 0.2, 0.05]
[solver]
tolerance = 1e-7
[grid]
points = 14
[output]
snapshots = 5
"""
_PROBLEMS = {
    "needle": _NEEDLE.format(epsilon=0),
    "noisy_needle": _NEEDLE.format(epsilon=1e-4),
    "wall": (TESTS / "fixtures/solution_v2_pde.toml").read_text().replace("snapshots = 3", "snapshots = 5"),
    "edges": """
        [transfer]
        flight_time_s = 2000
        epsilon_km2_s = 0.5
        [start]
        mean_km = [7000, 0, 1000]
        sigma_km = [20, 10, 30]
        [target]
        shape = "ellipsoid"
        mean_km = [0, 9000, 2000]
        semi_axes_km = [60, 40, 50]
        [grid]
        points = 24
        [solver]
        method = "pde"
        [output]
        snapshots = 5
    """,
}


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    """A problem's folders in the full and the compact form. The second has its scenario beside it."""

    @functools.cache
    def folders(name):
        (path := tmp_path_factory.mktemp(name) / "compact.toml").write_text(f"{_PROBLEMS[name]}\ncompact = true")
        scenario = load_scenario(path)
        solve(replace(scenario, output=replace(scenario.output, compact=False)), path.with_name("full"))
        solve(scenario, path.with_name("compact"))
        return path.with_name("full"), path.with_name("compact")

    return folders


@pytest.mark.parametrize("name", _PROBLEMS)
def test_every_field_is_that_of_the_full_form(name, forms):
    with open_solution(forms(name)[0]) as full, open_solution(forms(name)[1]) as small:
        assert bool(full.legs[0].frame.spine) == ("needle" in name)
        for snapshot in range(len(full.times_s)):
            expected, found = ({field: s.read(snapshot, field) for field in layout.FIELDS} for s in (full, small))
            rounding = 1e-13 * np.abs(np.nan_to_num(expected[layout.BACKWARD], neginf=0)).max()
            tolerances = {
                layout.POSITION: (1e-15, 0),
                layout.DENSITY: (1.3e-7, 1e-75),
                layout.VELOCITY: (0, 1e-9 + 1e-7 * expected[layout.VELOCITY].std(axis=(0, 1, 2)).max()),
                layout.BACKWARD: (0, rounding),
                layout.FORWARD: (1e-13, rounding + 2.6e-7 * full.epsilon_km2_s),
            }
            for field, (rtol, atol) in tolerances.items():
                np.testing.assert_allclose(found[field], expected[field], rtol, atol, err_msg=field)
        if name == "edges":  # Outside the target, only the forward factor is known.
            assert (np.isinf(expected[layout.BACKWARD]) & np.isfinite(expected[layout.FORWARD])).any()
        if name == "needle":
            np.testing.assert_allclose(*(s.read(0, layout.TRANSPORT_MAP) for s in (small, full)), rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", _PROBLEMS)
def test_every_check_gives_the_same_figure_or_says_why_it_cannot_fail(name, forms):
    reports = []
    for folder in forms(name):
        with open_solution(folder) as solution:
            reports.append({check.name: check for check in verify(solution, MPI.COMM_SELF, samples=100)})
    full, small = reports
    assert small.pop("factor_holes").verdict == "pass"
    for key in ("derived_fields", "factor_product", *(["transport_map"] if name == "needle" else [])):
        assert "compact form derives" in small.pop(key).skipped
        assert not full.pop(key).skipped
    assert {key: check.verdict for key, check in small.items()} == {key: check.verdict for key, check in full.items()}
    for key, check in full.items():
        if not check.skipped:
            assert small[key].figure == pytest.approx(check.figure, abs=1e-3 * check.threshold), key


def test_flights_and_figures_come_from_it(forms):
    arrivals = []
    for folder in forms("wall"):
        with open_solution(folder) as solution:
            fly(solution, 40, comm=MPI.COMM_SELF, times=5)
            if solution.legs[0].compact:
                scene = read_scene(solution, MPI.COMM_SELF)
                assert FIGURES["transfer"](scene).axes
        with h5py.File(folder / "flights.h5") as file:
            arrivals.append({name: values[()] for name, values in file.items()})
    for name, values in arrivals[0].items():
        np.testing.assert_allclose(arrivals[1][name], values, rtol=1e-9, atol=1e-9)


_SPANS = st.builds(slice, *[st.none() | st.integers(-18, 18)] * 2, st.none() | st.integers(1, 5))


@pytest.mark.parametrize("engine", ["pde", "green"])
def test_any_window_is_that_part_of_the_whole(engine):
    with open_solution(TESTS / f"fixtures/compact_v2_{engine}.h5") as solution:
        wholes = {field: solution.read(1, field) for field in layout.FIELDS}

        @settings(max_examples=40)
        @given(_SPANS | st.tuples(_SPANS | st.integers(-9, 9), _SPANS, _SPANS))
        def check(window):
            for field, whole in wholes.items():
                np.testing.assert_allclose(solution.read(1, field, window), whole[window], rtol=1e-13, atol=1e-12)

        check()


@pytest.mark.parametrize(("engine", "full"), [("pde", "solution_v2_pde"), ("green", "solution_v2")])
def test_the_stored_files_open_whole_and_agree_with_those_of_the_full_form(engine, full):
    with (
        open_solution(TESTS / f"fixtures/compact_v2_{engine}.h5") as small,
        open_solution(TESTS / f"fixtures/{full}.h5") as large,
    ):
        for snapshot, time_s in enumerate(large.times_s):
            position, density = (large.read(snapshot, field) for field in (layout.POSITION, layout.DENSITY))
            core = position[density > 0.1 * density.max()]
            core += 0.03 * (core.mean(axis=0) - core)  # On a node, rounding chooses between two cubics' slopes.
            expected = large.velocity(core, time_s)
            assert np.abs(small.velocity(core, time_s) - expected).max() < 1e-2 * np.linalg.norm(expected.std(axis=0))
            np.testing.assert_allclose(small.density(core, time_s), large.density(core, time_s), rtol=2e-2)


def test_second_differences_across_a_needle_survive_on_a_grid_of_1024_points():
    """The part along the needle is 1e5 times that across it, and the window is at the far corner of the box."""
    spacing = np.full(3, 12 / 1025)
    z, y, x = 6 - spacing[0] * np.indices((12, 12, 12))
    rest = 1e5 * z**2 + x**2 / 2 + y**2 / 2
    found = compact.unpack_factors(compact.pack_factors(rest, rest), np.ones(rest.shape, np.float32))[0]
    np.testing.assert_allclose(found, rest, rtol=2.0**-45)
    np.testing.assert_allclose(Differences(spacing).laplacian(found, np.diag([1.0, 1, 0]), 4), 2, rtol=2.5e-3)


def test_the_density_keeps_seven_digits_over_its_whole_range_and_holes_stay_holes():
    generator = np.random.default_rng(0)
    density = np.append(10 ** generator.uniform(-75, 30, 996), [0, 0, 0, 1e-80])
    rest, forward = np.where(generator.random((2, 1000)) < 0.3, -np.inf, generator.normal(size=(2, 1000)))
    rest[-4:-2] = -np.inf, 1
    roots = compact.pack_density(density, rest)
    np.testing.assert_allclose(compact.unpack_density(roots), density, rtol=1.2e-7, atol=1e-79)
    expected = rest, np.where(np.isinf(rest), forward, -np.inf)
    np.testing.assert_allclose(compact.unpack_factors(compact.pack_factors(rest, forward), roots), expected, 3e-14)


@pytest.mark.parametrize("name", ["needle", "edges"])
def test_the_file_is_plain_checked_and_no_larger_than_its_forecast(name, forms):
    folder = forms(name)[1]
    scenario, path = load_scenario(folder.with_suffix(".toml")), folder / layout.SOLUTION
    with h5py.File(path, locking=False) as file:
        assert (file.attrs["format_version"], file.attrs["form"]) == (3, "compact")
        arrays = [array for group in file["snapshots"].values() for array in group.values()]
        assert all(array.attrs["crc32"] == zlib.crc32(array[()]) for array in arrays)
        points = int(file["grid"].attrs["points"].prod())
    assert 5 * 11 * points < path.stat().st_size <= solution_bytes(scenario, points, 5, points)
    assert solution_bytes(scenario, 64**3, 3) <= 12 * 3 * 64**3


def test_damage_is_found(forms, tmp_path):
    folder = shutil.copytree(forms("needle")[1], tmp_path / "out")
    with h5py.File(folder / layout.SOLUTION, "r+") as file:
        roots = file[layout.dataset(2, layout.ROOT_DENSITY)]
        roots[len(roots) // 2] *= -1
    with open_solution(folder) as solution:
        failed = {check.name for check in verify(solution, MPI.COMM_SELF, samples=100) if check.verdict == "fail"}
    assert failed >= {"checksums", "factor_holes"}
    with h5py.File(folder / layout.SOLUTION, "r+") as file:
        del file[layout.dataset(1, layout.LOG_FACTOR)]
    with pytest.raises(InputError, match="truncated or damaged"):
        open_solution(folder)


def test_it_leaves_no_xdmf_file_when_it_replaces_the_full_form_or_is_resumed(forms, tmp_path):
    folder = shutil.copytree(forms("needle")[0], tmp_path / "out")
    scenario = replace(load_scenario(forms("needle")[1].with_suffix(".toml")), output=OutputSettings(3, compact=True))
    summary = solve(scenario, folder, overwrite=True)
    assert solve(scenario, folder, resume=True) == summary
    assert set(contents(folder)) == {layout.SOLUTION, layout.SUMMARY}
    text = "\n".join(closing(scenario, summary, folder))
    assert f"lambert-hpc paraview {folder} --out" in text
    assert layout.XDMF not in text


def test_ranks_with_unequal_blocks_write_what_one_rank_does(forms, tmp_path):
    """Slabs are one plane thick, so that the rank with fewer planes has an empty one."""
    script = """
    import sys
    from lambert_hpc import load_scenario, solve
    from lambert_hpc.grids import grid

    grid._SLAB_POINTS = 1
    solve(load_scenario(sys.argv[1]), sys.argv[2])
    """
    done = run_script(script, forms("needle")[1].with_suffix(".toml"), tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    with open_solution(forms("needle")[1]) as one, open_solution(tmp_path) as three:
        assert one.legs[0].box.points[2] % 3
        for snapshot in range(len(one.times_s)):
            density = one.read(snapshot, layout.DENSITY)
            np.testing.assert_allclose(three.read(snapshot, layout.DENSITY), density, atol=1e-5 * density.max())
            velocities = (
                solution.read(snapshot, layout.VELOCITY)[density > 1e-6 * density.max()] for solution in (one, three)
            )
            np.testing.assert_allclose(*velocities, rtol=0, atol=1e-7)
