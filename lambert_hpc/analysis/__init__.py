"""The work behind the functions of `api`: flights, verification, figures, exports, grid studies and sweeps."""
