"""Flights, verification, grid studies and plots."""
