"""The probabilistic Lambert problem, solved under MPI."""

__version__ = "0.1.0"
