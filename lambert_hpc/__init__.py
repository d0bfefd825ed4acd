"""The probabilistic Lambert problem, solved under MPI.

The names listed here are the whole public API, and programs written against them keep working in later releases.
Each is imported on first use, so opening a solution does not start MPI. Type checkers find them in __init__.pyi.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_MODULES = {
    "errors": ("LambertError", "InputError", "UntrustedResult", "Interrupted", "ResultWarning"),
    "dynamics.gravity": ("Gravity",),
    "endpoints.gaussian": ("Gaussian", "Mixture"),
    "endpoints.uniform": ("UniformBox", "UniformEllipsoid"),
    "endpoints.cloud": ("SampleCloud",),
    "endpoints.gridded": ("GriddedDensity",),
    "endpoints.log_density": ("LogDensity",),
    "orbits.end": ("read_orbit",),
    "orbits.planet_end": ("Planet",),
    "scenario.model": (
        "Scenario",
        "Waypoint",
        "GridSettings",
        "SolverSettings",
        "OutputSettings",
        "CheckpointSettings",
    ),
    "scenario.rendezvous": ("Chief", "Relative", "KeepOut"),
    "scenario.load": ("load_scenario",),
    "transfer.solve": ("solve",),
    "solution.reader": ("open_solution", "Solution", "OutsideGridWarning"),
    "api.fly": ("fly",),
    "api.verify": ("verify",),
    "api.plot": ("plot",),
    "api.export": ("export", "paraview"),
    "api.refine": ("refine",),
    "api.sweep": ("sweep",),
}
__all__ = [name for names in _MODULES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
