"""Checks of a stored solution that share no code with the solver's sweeps. docs/verification.md derives them."""
