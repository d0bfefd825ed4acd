"""The Green's-function engine: fitted action and Fredholm sweeps."""
