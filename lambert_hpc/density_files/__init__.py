"""Readers of the files that give a density: samples in a table or a NumPy array, and values on a grid in HDF5."""
