"""Orbit files: `readers` parse them into orbits, and `choose` takes the state of one object at one epoch."""
