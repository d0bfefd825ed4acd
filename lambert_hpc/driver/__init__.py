"""The solve of one leg in memory: one loop that solves on a level, estimates the error, and refines."""
