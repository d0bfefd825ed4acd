"""Settings for the whole suite, made before any test imports NumPy or MPI."""

import os

from hypothesis import HealthCheck, settings

from launch import OPEN_MPI

for name, value in {**OPEN_MPI, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}.items():
    os.environ.setdefault(name, value)

# Property tests draw the same examples on every run, and a busy machine cannot fail them.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")
