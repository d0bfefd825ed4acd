"""Gravity, the Lambert arc, endpoint densities and the frame. No MPI."""
