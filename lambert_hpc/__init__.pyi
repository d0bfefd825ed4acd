# The public names of __init__.py, for type checkers and editors. A test keeps the two lists alike.

from lambert_hpc.api.export import export as export
from lambert_hpc.api.export import paraview as paraview
from lambert_hpc.api.fly import fly as fly
from lambert_hpc.api.plot import plot as plot
from lambert_hpc.api.refine import refine as refine
from lambert_hpc.api.sweep import sweep as sweep
from lambert_hpc.api.verify import verify as verify
from lambert_hpc.dynamics.gravity import Gravity as Gravity
from lambert_hpc.endpoints.cloud import SampleCloud as SampleCloud
from lambert_hpc.endpoints.gaussian import Gaussian as Gaussian
from lambert_hpc.endpoints.gaussian import Mixture as Mixture
from lambert_hpc.endpoints.gridded import GriddedDensity as GriddedDensity
from lambert_hpc.endpoints.log_density import LogDensity as LogDensity
from lambert_hpc.endpoints.uniform import UniformBox as UniformBox
from lambert_hpc.endpoints.uniform import UniformEllipsoid as UniformEllipsoid
from lambert_hpc.errors import InputError as InputError
from lambert_hpc.errors import Interrupted as Interrupted
from lambert_hpc.errors import LambertError as LambertError
from lambert_hpc.errors import ResultWarning as ResultWarning
from lambert_hpc.errors import UntrustedResult as UntrustedResult
from lambert_hpc.orbits.end import read_orbit as read_orbit
from lambert_hpc.orbits.planet_end import Planet as Planet
from lambert_hpc.scenario.load import load_scenario as load_scenario
from lambert_hpc.scenario.model import CheckpointSettings as CheckpointSettings
from lambert_hpc.scenario.model import GridSettings as GridSettings
from lambert_hpc.scenario.model import OutputSettings as OutputSettings
from lambert_hpc.scenario.model import Scenario as Scenario
from lambert_hpc.scenario.model import SolverSettings as SolverSettings
from lambert_hpc.scenario.model import Waypoint as Waypoint
from lambert_hpc.scenario.rendezvous import Chief as Chief
from lambert_hpc.scenario.rendezvous import KeepOut as KeepOut
from lambert_hpc.scenario.rendezvous import Relative as Relative
from lambert_hpc.solution.reader import OutsideGridWarning as OutsideGridWarning
from lambert_hpc.solution.reader import Solution as Solution
from lambert_hpc.solution.reader import open_solution as open_solution
from lambert_hpc.transfer.solve import solve as solve

__version__: str
