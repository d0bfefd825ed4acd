"""Problems that solve in a fraction of a second, yet take several iterations on several grids."""

import json

from mpi4py import MPI

from lambert_hpc import load_scenario
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.transfer.solve import run

_SCENARIO = """
[transfer]
flight_time_s = 3600
epsilon_km2_s = {epsilon}

[start]
mean_km = [5000, 10000, 2100]
sigma_km = [40, 20, 10]

[[target.components]]
weight = 0.6
mean_km = [-14590, 2505, 7000]
sigma_km = [25, 20, 15]

[[target.components]]
weight = 0.4
mean_km = [-14615, 2492, 7000]
sigma_km = [20, 25, 20]

[grid]
{grid}

[solver]
method = "{method}"
tolerance = {tolerance}
max_iterations = {max_iterations}
operator = "{operator}"

[output]
snapshots = {snapshots}

[checkpoint]
interval_s = {interval_s}
"""
_COMMON = {"tolerance": 1e-7, "max_iterations": 500, "operator": "matrix_free", "snapshots": 3, "interval_s": 300}
_ENGINES = {
    "pde": {"method": "pde", "epsilon": 0.1, "grid": "points = [14, 15, 16]\ntime_steps = 8"},
    "green": {"method": "green", "epsilon": 0.05, "grid": "points = [18, 19, 20]", "tolerance": 1e-6},
}
ANSWERS = ("cost_km2_s", "departure_velocity_mean_km_s", "arrival_velocity_covariance_km2_s2", "midpoint_mean_km")
RESULTS = {"solution.h5", "solution.xdmf", "summary.json"}


def scenario_file(path, engine="pde", **changes):
    path.write_text(_SCENARIO.format(**_COMMON | _ENGINES[engine] | changes))
    return path


def solve_small(out, engine="pde", changes=None, reporter=None, **options):
    """Solve in this process. The scenario's file is left beside the folder."""
    scenario = load_scenario(scenario_file(out.with_suffix(".toml"), engine, **changes or {}))
    return run(scenario, out, MPI.COMM_SELF, reporter or Reporter(), **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def summary_in(folder, name="summary.json"):
    return json.loads((folder / name).read_text())


class Notes(Reporter):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"
